//! The sections of the console, and the navigation between them.

use crate::domain::StrEnum;
use crate::domain::common::str_enum::str_enum;
use crate::domain::tenancy::permission::{Access, Area};
use crate::http::pages::session::issuer_path;
use crate::http::pages::view::{Link, Page};
use crate::service::people::sign_in::SignedInUser;

str_enum! {
    /// Each section with its path under the issuer's URL, in the order of the navigation.
    ConsoleSection {
        Overview = "/console",
        Agents = "/console/agents",
        Approvals = "/console/approvals",
        Delegations = "/console/delegations",
        Roles = "/console/roles",
        Hosts = "/console/hosts",
        BulkActions = "/console/bulk-actions",
        AccessLog = "/console/access-log",
        Audit = "/console/audit",
        Anomalies = "/console/anomalies",
        People = "/console/people",
        Organizations = "/console/organizations",
        Resources = "/console/resources",
        Capabilities = "/console/capabilities",
        Applications = "/console/applications",
        Settings = "/console/settings",
        TrustedIssuers = "/console/trusted-issuers",
        ApiKeys = "/console/keys",
        Webhooks = "/console/webhooks",
    }
}

impl ConsoleSection {
    pub fn path(self) -> &'static str {
        self.as_str()
    }

    /// Reading the section needs `read` in this area, and its forms need `write`. The overview
    /// has none: every administrator sees it, and it has no forms.
    pub fn area(self) -> Option<Area> {
        match self {
            Self::Overview => None,
            Self::Agents | Self::BulkActions => Some(Area::Agents),
            Self::Approvals => Some(Area::Registrations),
            Self::Delegations => Some(Area::Delegations),
            Self::Anomalies => Some(Area::Agents),
            Self::Hosts => Some(Area::Hosts),
            Self::Capabilities => Some(Area::Capabilities),
            Self::People => Some(Area::Users),
            Self::Organizations => Some(Area::Organizations),
            Self::Roles => Some(Area::Roles),
            Self::Resources => Some(Area::Resources),
            Self::Applications => Some(Area::Applications),
            Self::TrustedIssuers => Some(Area::TrustedIssuers),
            Self::Webhooks => Some(Area::Webhooks),
            Self::ApiKeys => Some(Area::ApiKeys),
            Self::AccessLog | Self::Audit => Some(Area::Events),
            Self::Settings => Some(Area::Issuers),
        }
    }

    /// The section's group in the navigation, and the label of its tab there.
    fn group_and_label(self) -> (&'static str, &'static str) {
        match self {
            Self::Overview => ("Overview", "Overview"),
            Self::Agents => ("Agents", "Agents"),
            Self::Approvals => ("Agents", "Approvals"),
            Self::Delegations => ("Agents", "Delegations"),
            Self::Roles => ("Agents", "Roles"),
            Self::Hosts => ("Agents", "Hosts"),
            Self::BulkActions => ("Agents", "Bulk actions"),
            Self::AccessLog => ("Activity", "Access log"),
            Self::Audit => ("Activity", "Audit log"),
            Self::Anomalies => ("Activity", "Anomalies"),
            Self::People => ("People", "People"),
            Self::Organizations => ("People", "Organizations"),
            Self::Resources => ("APIs", "Resources"),
            Self::Capabilities => ("APIs", "Capabilities"),
            Self::Applications => ("APIs", "Applications"),
            Self::Settings => ("Settings", "Settings"),
            Self::TrustedIssuers => ("Settings", "Trusted issuers"),
            Self::ApiKeys => ("Settings", "API keys"),
            Self::Webhooks => ("Settings", "Webhooks"),
        }
    }

    fn group(self) -> &'static str {
        self.group_and_label().0
    }

    pub fn link(self, person: &SignedInUser, is_current: bool) -> Link {
        Link { label: self.group_and_label().1, href: issuer_path(person, self.path()), is_current }
    }
}

fn readable_sections(person: &SignedInUser) -> Vec<ConsoleSection> {
    let admin = person.as_admin();
    let may_read = |section: &ConsoleSection| match section.area() {
        Some(area) => admin.require(area, Access::Read).is_ok(),
        None => person.user.is_administrator(),
    };
    ConsoleSection::ALL.iter().copied().filter(may_read).collect()
}

/// Adds links to the groups in which this user may read something, to their account, and to the
/// current group's sections. `current` is `None` on the account page.
pub fn with_navigation(page: Page, person: &SignedInUser, current: Option<ConsoleSection>) -> Page {
    use ConsoleSection::{Agents, People, Resources};
    let sections = readable_sections(person);
    let is_current =
        |section: &ConsoleSection| current.is_some_and(|it| it.group() == section.group());
    let groups = sections.chunk_by(|a, b| a.group() == b.group()).map(|group| Link {
        label: group[0].group(),
        ..group[0].link(person, is_current(&group[0]))
    });
    let href = issuer_path(person, "/account");
    let account = Link { label: "Your account", href, is_current: current.is_none() };
    let tabs = sections.iter().filter(|it| is_current(it));
    let has_search = sections.iter().any(|it| matches!(it, Agents | People | Resources));
    page.navigation(groups.chain([account]).collect(), has_search)
        .tabs(tabs.map(|&it| it.link(person, current == Some(it))).collect())
}
