//! The attributes of users and groups. Validation, paths, filters and `/Schemas` all read these tables.

use crate::domain::common::str_enum::str_enum;

pub const ENTERPRISE_USER: &str = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User";

pub struct ResourceType {
    pub name: &'static str,
    pub endpoint: &'static str,
    pub schema: &'static str,
    /// An extension is a complex attribute whose name is its URN, as it is in a resource.
    pub attributes: &'static [Attribute],
}

#[derive(Debug, PartialEq)]
pub struct Attribute {
    pub name: &'static str,
    pub kind: Kind,
    pub is_multi_valued: bool,
    pub is_required: bool,
    pub is_case_exact: bool,
    pub mutability: Mutability,
    pub sub_attributes: &'static [Attribute],
}

str_enum! {
    Kind {
        String = "string",
        Boolean = "boolean",
        DateTime = "dateTime",
        Reference = "reference",
        Complex = "complex",
    }
}

str_enum! {
    Mutability { ReadWrite = "readWrite", ReadOnly = "readOnly", WriteOnly = "writeOnly" }
}

/// Every resource has these, and no schema lists them (RFC 7643 §3.1).
pub static COMMON: &[Attribute] = &[
    string("id").case_exact().read_only(),
    string("externalId").case_exact(),
    string("schemas").multi_valued().read_only(),
    complex("meta", META).read_only(),
];
static META: &[Attribute] = &[
    string("resourceType"),
    simple("created", Kind::DateTime),
    simple("lastModified", Kind::DateTime),
    string("location"),
];

pub static USER: ResourceType = ResourceType {
    name: "User",
    endpoint: "/Users",
    schema: "urn:ietf:params:scim:schemas:core:2.0:User",
    attributes: &[
        string("userName").required(),
        complex("name", NAME),
        string("displayName"),
        string("nickName"),
        simple("profileUrl", Kind::Reference),
        string("title"),
        string("userType"),
        string("preferredLanguage"),
        string("locale"),
        string("timezone"),
        simple("active", Kind::Boolean),
        Attribute { mutability: Mutability::WriteOnly, ..string("password") },
        complex("emails", TYPED_VALUE).multi_valued(),
        complex("phoneNumbers", TYPED_VALUE).multi_valued(),
        complex("ims", TYPED_VALUE).multi_valued(),
        complex("photos", TYPED_VALUE).multi_valued(),
        complex("addresses", ADDRESS).multi_valued(),
        complex("groups", GROUP_OF_USER).multi_valued().read_only(),
        complex("entitlements", TYPED_VALUE).multi_valued(),
        complex("roles", TYPED_VALUE).multi_valued(),
        complex(ENTERPRISE_USER, ENTERPRISE),
    ],
};
static NAME: &[Attribute] = &[
    string("formatted"),
    string("familyName"),
    string("givenName"),
    string("middleName"),
    string("honorificPrefix"),
    string("honorificSuffix"),
];
static TYPED_VALUE: &[Attribute] =
    &[string("value"), string("display"), string("type"), simple("primary", Kind::Boolean)];
static ADDRESS: &[Attribute] = &[
    string("formatted"),
    string("streetAddress"),
    string("locality"),
    string("region"),
    string("postalCode"),
    string("country"),
    string("type"),
    simple("primary", Kind::Boolean),
];
static GROUP_OF_USER: &[Attribute] =
    &[string("value").case_exact().read_only(), string("display").read_only()];
static ENTERPRISE: &[Attribute] = &[
    string("employeeNumber"),
    string("costCenter"),
    string("organization"),
    string("division"),
    string("department"),
    complex("manager", MANAGER),
];
static MANAGER: &[Attribute] =
    &[string("value").case_exact(), simple("$ref", Kind::Reference), string("displayName")];

pub static GROUP: ResourceType = ResourceType {
    name: "Group",
    endpoint: "/Groups",
    schema: "urn:ietf:params:scim:schemas:core:2.0:Group",
    attributes: &[string("displayName").required(), complex("members", MEMBER).multi_valued()],
};
static MEMBER: &[Attribute] = &[
    string("value").case_exact(),
    simple("$ref", Kind::Reference),
    string("display").read_only(),
    string("type").read_only(),
];

impl ResourceType {
    pub fn attribute(&self, name: &str) -> Option<&'static Attribute> {
        find(COMMON, name).or_else(|| find(self.attributes, name))
    }

    pub fn extensions(&self) -> impl Iterator<Item = &'static Attribute> + use<> {
        self.attributes.iter().filter(|attribute| attribute.is_extension())
    }
}

impl Attribute {
    pub fn sub_attribute(&self, name: &str) -> Option<&'static Attribute> {
        find(self.sub_attributes, name)
    }

    pub fn is_extension(&self) -> bool {
        self.name.starts_with("urn:")
    }

    const fn multi_valued(self) -> Self {
        Self { is_multi_valued: true, ..self }
    }

    const fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    const fn case_exact(self) -> Self {
        Self { is_case_exact: true, ..self }
    }

    const fn read_only(self) -> Self {
        Self { mutability: Mutability::ReadOnly, ..self }
    }
}

fn find(attributes: &'static [Attribute], name: &str) -> Option<&'static Attribute> {
    attributes.iter().find(|attribute| attribute.name.eq_ignore_ascii_case(name))
}

const fn simple(name: &'static str, kind: Kind) -> Attribute {
    Attribute {
        name,
        kind,
        is_multi_valued: false,
        is_required: false,
        is_case_exact: false,
        mutability: Mutability::ReadWrite,
        sub_attributes: &[],
    }
}

const fn string(name: &'static str) -> Attribute {
    simple(name, Kind::String)
}

const fn complex(name: &'static str, sub_attributes: &'static [Attribute]) -> Attribute {
    Attribute { sub_attributes, ..simple(name, Kind::Complex) }
}
