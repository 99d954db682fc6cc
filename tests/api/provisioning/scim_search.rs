//! SCIM's filters, paging and choice of attributes.

use super::*;
use crate::support::scim::{ENTERPRISE, Scim, USER_SCHEMA};

/// Ada and Bob, who are in the group `Support`, and an inactive Émile.
async fn directory(w: &World) -> (Scim, String, String) {
    let scim = w.scim().await;
    let ada = scim.user("Ada", json!({
        "externalId": "X1", "name": {"givenName": "Ada", "middleName": "Augusta"}, "title": "100%_sure",
        "emails": [{"type": "work", "value": "ada@example.com", "primary": true}, {"type": "home", "value": "ada@example.org"}],
        ENTERPRISE: {"department": "Sales", "manager": {"value": "m1"}},
    })).await;
    let bob = scim
        .user(
            "bob",
            json!({"title": "100 sure", "emails": [{"type": "work", "value": "bob@example.org"}]}),
        )
        .await;
    w.clock.advance(Duration::HOUR);
    scim.user("Émile", json!({"active": false})).await;
    let group = scim.group("Support", &[&ada, &bob]).await;
    scim.group("Empty", &[]).await;
    (scim, ada, group)
}

#[tokio::test]
async fn filters_select_as_rfc_7644_says() {
    let w = World::start().await;
    let (scim, ada, group) = directory(&w).await;
    let group_id = group.trim_start_matches("/Groups/");
    let cases = [
        (r#"USERNAME Eq "éMILE""#.to_owned(), "Émile"),
        (format!(r#"{USER_SCHEMA}:userName sw "a""#), "Ada"),
        (format!(r#"id eq "{ada}""#), "Ada"),
        (r#"id sw "usr_" and id ne "nobody""#.into(), "Ada bob Émile"),
        (r#"externalId eq "X1""#.into(), "Ada"),
        (r#"externalId eq "x1""#.into(), ""),
        (r#"externalId ne "X1""#.into(), "bob Émile"),
        ("externalId eq null and not (active eq false)".into(), "bob"),
        (r#"name.givenName ew "DA" and name.middleName co "gus""#.into(), "Ada"),
        ("name pr".into(), "Ada"),
        (r#"title co "%_""#.into(), "Ada"),
        (r#"title eq "' OR true --""#.into(), ""),
        ("emails pr".into(), "Ada bob"),
        (r#"emails ew ".org""#.into(), "Ada bob"),
        (r#"emails[type eq "work" and value ew ".org"]"#.into(), "bob"),
        (r#"emails[type eq "work"].value eq "ADA@example.com""#.into(), "Ada"),
        ("emails.primary eq true".into(), "Ada"),
        (format!(r#"{ENTERPRISE}:department eq "sales" and manager eq "m1""#), "Ada"),
        (format!(r#"groups.value eq "{group_id}""#), "Ada bob"),
        (r#"meta.lastModified gt "2027-01-15T08:30:00Z""#.into(), "Émile"),
        (r#"userName eq "bob" or userName eq "ada" and active eq false"#.into(), "bob"),
    ];
    for (filter, expected) in cases {
        let expected: Vec<_> = expected.split_whitespace().collect();
        assert_eq!(
            scim.search("/Users", &filter).await.resources("userName"),
            json!(expected),
            "{filter}"
        );
    }
    let of_ada = format!(r#"id eq "{group_id}" and members[value eq "{ada}"]"#);
    for filter in
        [r#"displayName eq "SUPPORT""#, &of_ada, &format!(r#"members eq "{ada}""#), "members pr"]
    {
        assert_eq!(
            scim.search("/Groups", filter).await.resources("displayName"),
            json!(["Support"]),
            "{filter}"
        );
    }

    let (many, deep) = (
        vec!["title pr"; 21].join(" or "),
        format!("{}title pr{}", "not (".repeat(500), ")".repeat(500)),
    );
    for filter in [
        "",
        "userName",
        r#"shoeSize eq "9""#,
        "active gt true",
        "userName eq 1",
        "password pr",
        r#"title eq "\u0000""#,
        &many,
        &deep,
    ] {
        scim.search("/Users", filter).await.assert_scim_error(400, "invalidFilter");
    }
}

#[tokio::test]
async fn pages_keep_their_order_and_out_of_range_numbers_are_clamped() {
    let w = World::start().await;
    let (scim, ada, _) = directory(&w).await;
    scim.replace(&format!("/Users/{ada}"), "title", "changed").await.ok();
    for (query, start, expected) in [
        ("startIndex=2&count=1", 2, json!(["bob"])),
        ("startIndex=-5&count=99999", 1, json!(["Ada", "bob", "Émile"])),
        ("count=-1", 1, json!([])),
        ("startIndex=9223372036854775807", i64::MAX, json!([])),
    ] {
        let page = scim.get(&format!("/Users?{query}")).await.assert_ignored("");
        let size = expected.as_array().unwrap().len();
        page.body.assert_has(json!({"totalResults": 3, "startIndex": start, "itemsPerPage": size}));
        assert_eq!(page.resources("userName"), expected);
    }
    scim.get("/Users?sortBy=userName").await.assert_ignored("sortBy");
}

#[tokio::test]
async fn a_client_chooses_attributes_in_a_query_or_a_search_body() {
    let w = World::start().await;
    let (scim, ada, group) = directory(&w).await;
    let search = json!({"filter": r#"userName eq "ada""#, "attributes": ["name.givenName", "emails.type", "department"], "count": 1});
    let found = scim.send(Method::POST, "/Users/.search", search).await.ok();
    assert_eq!(
        found["Resources"],
        json!([{
            "schemas": [USER_SCHEMA, ENTERPRISE], "id": ada, "name": {"givenName": "Ada"},
            "emails": [{"type": "work"}, {"type": "home"}], ENTERPRISE: {"department": "Sales"},
        }])
    );
    let without = scim.get(&format!("{group}?excludedAttributes=members,id,meta")).await.ok();
    assert_eq!(
        Vec::from_iter(without.as_object().unwrap().keys()),
        ["schemas", "id", "displayName"]
    );
}
