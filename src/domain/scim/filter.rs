//! Filters (RFC 7644 §3.4.2.2), checked against a resource's schema. The `scim_v2` crate has the grammar.

use scim_v2::filter::{AttrExp, AttrPath, CompValue, CompareOp, Filter, ValFilter};
use serde_json::Value;

use super::path::Path;
use super::schema::{Attribute, Kind, Mutability, ResourceType};
use super::values::as_boolean;
use super::{BadRequest, ScimType};
use crate::domain::Timestamp;

const MAX_FILTER_BYTES: usize = 8192;
/// Each may cost a comparison with every user.
const MAX_COMPARISONS: usize = 20;

#[derive(Debug, Clone, PartialEq)]
pub enum Condition {
    And(Vec<Condition>),
    Or(Vec<Condition>),
    Not(Box<Condition>),
    /// Some value of a multi-valued attribute meets the condition, whose paths start inside that
    /// value. Without a condition, any value does.
    Any(&'static Attribute, Option<Box<Condition>>),
    Present(Path),
    Compare(Path, Operator, Operand),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Operator {
    Equal,
    Contains,
    StartsWith,
    EndsWith,
    Greater,
    GreaterOrEqual,
    Less,
    LessOrEqual,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Operand {
    Text(String),
    Boolean(bool),
    Time(Timestamp),
}

impl Condition {
    pub fn parse(resource: &ResourceType, text: &str) -> Result<Self, BadRequest> {
        if text.len() > MAX_FILTER_BYTES {
            return Err(invalid(format!("must have at most {MAX_FILTER_BYTES} bytes")));
        }
        let filter = move_comparisons_into_brackets(text).parse::<Filter>();
        let filter = filter.map_err(|error| invalid(format!("cannot be parsed: {error}")))?;
        Self::from_filter(resource, &filter)?.within_limit()
    }

    /// The filter in the brackets of `attribute[…]`.
    pub fn for_values_of(
        attribute: &'static Attribute,
        filter: &ValFilter,
    ) -> Result<Self, BadRequest> {
        let all = |filters: &[ValFilter]| {
            filters.iter().map(|it| Self::for_values_of(attribute, it)).collect::<Result<_, _>>()
        };
        let condition = match filter {
            ValFilter::And(filters) => Self::And(all(filters)?),
            ValFilter::Or(filters) => Self::Or(all(filters)?),
            ValFilter::Not(filter) => Self::Not(Self::for_values_of(attribute, filter)?.into()),
            ValFilter::Attr(expression) => {
                let (AttrExp::Present(written) | AttrExp::Comparison(written, ..)) = expression;
                let sub_attribute = attribute.sub_attribute(&written.to_string());
                Self::test(Path::of(sub_attribute.ok_or_else(|| unknown(written))?), expression)?
            }
        };
        condition.within_limit()
    }

    fn from_filter(resource: &ResourceType, filter: &Filter) -> Result<Self, BadRequest> {
        let all = |filters: &[Filter]| {
            filters.iter().map(|it| Self::from_filter(resource, it)).collect::<Result<_, _>>()
        };
        let resolve = |written| Path::resolve(resource, written).ok_or_else(|| unknown(written));
        Ok(match filter {
            Filter::And(filters) => Self::And(all(filters)?),
            Filter::Or(filters) => Self::Or(all(filters)?),
            Filter::Not(filter) => Self::Not(Self::from_filter(resource, filter)?.into()),
            Filter::ValuePath(values) => match resolve(&values.attr)?.split_multi_valued() {
                Some((attribute, None)) => Self::Any(
                    attribute,
                    Some(Self::for_values_of(attribute, &values.filter)?.into()),
                ),
                _ => {
                    return Err(invalid(format!(
                        "has brackets after {}, which is not a list",
                        values.attr
                    )));
                }
            },
            Filter::Attr(
                expression @ (AttrExp::Present(written) | AttrExp::Comparison(written, ..)),
            ) => {
                let mut path = resolve(written)?;
                if matches!(expression, AttrExp::Comparison(..)) {
                    path = path.child("value").unwrap_or(path);
                }
                match path.split_multi_valued() {
                    Some((attribute, Some(sub_attribute))) => Self::Any(
                        attribute,
                        Some(Self::test(Path::of(sub_attribute), expression)?.into()),
                    ),
                    _ => Self::test(path, expression)?,
                }
            }
        })
    }

    fn test(path: Path, expression: &AttrExp) -> Result<Self, BadRequest> {
        let attribute = path.attribute();
        if attribute.mutability == Mutability::WriteOnly
            || ["schemas", "location"].contains(&attribute.name)
        {
            return Err(invalid(format!("cannot test {}", attribute.name)));
        }
        let (operator, value) = match expression {
            AttrExp::Present(_) | AttrExp::Comparison(_, CompareOp::Ne, CompValue::Null) => {
                return Ok(Self::present(path));
            }
            AttrExp::Comparison(_, CompareOp::Eq, CompValue::Null) => {
                return Ok(Self::Not(Self::present(path).into()));
            }
            AttrExp::Comparison(_, operator, value) => (operator, value),
        };
        let (is_negated, operator) = (*operator == CompareOp::Ne, Operator::from(operator));
        let operand = Operand::new(attribute.kind, operator, value).ok_or_else(|| {
            invalid(format!(
                "cannot compare {}, whose type is {}, in that way",
                attribute.name, attribute.kind
            ))
        })?;
        let comparison = Self::Compare(path, operator, operand);
        Ok(if is_negated { Self::Not(comparison.into()) } else { comparison })
    }

    fn present(path: Path) -> Self {
        let attribute = path.attribute();
        let children = attribute.sub_attributes.iter().filter_map(|it| path.child(it.name));
        match attribute.kind {
            _ if attribute.is_multi_valued => Self::Any(attribute, None),
            Kind::Complex => Self::Or(children.map(Self::present).collect()),
            Kind::String | Kind::Boolean | Kind::DateTime | Kind::Reference => Self::Present(path),
        }
    }

    fn within_limit(self) -> Result<Self, BadRequest> {
        if self.comparisons() > MAX_COMPARISONS {
            return Err(invalid(format!("must have at most {MAX_COMPARISONS} comparisons")));
        }
        Ok(self)
    }

    pub(super) fn comparisons(&self) -> usize {
        match self {
            Self::And(all) | Self::Or(all) => all.iter().map(Self::comparisons).sum(),
            Self::Not(inner) | Self::Any(_, Some(inner)) => inner.comparisons(),
            Self::Any(_, None) | Self::Present(_) | Self::Compare(..) => 1,
        }
    }

    /// Tests one value of a multi-valued attribute, for a condition from [`Self::for_values_of`].
    pub fn matches(&self, value: &Value) -> bool {
        match self {
            Self::And(all) => all.iter().all(|it| it.matches(value)),
            Self::Or(all) => all.iter().any(|it| it.matches(value)),
            Self::Not(inner) => !inner.matches(value),
            Self::Any(..) | Self::Compare(_, _, Operand::Time(_)) => false,
            Self::Present(path) => value.get(path.attribute().name).is_some_and(|it| it != ""),
            Self::Compare(path, _, Operand::Boolean(wanted)) => {
                value[path.attribute().name] == *wanted
            }
            Self::Compare(path, operator, Operand::Text(wanted)) => {
                let attribute = path.attribute();
                value[attribute.name].as_str().is_some_and(|text| match attribute.is_case_exact {
                    true => operator.holds(text, wanted),
                    false => operator.holds(&text.to_lowercase(), &wanted.to_lowercase()),
                })
            }
        }
    }
}

impl From<&CompareOp> for Operator {
    /// `ne` becomes `Equal`, which the caller negates.
    fn from(operator: &CompareOp) -> Self {
        match operator {
            CompareOp::Eq | CompareOp::Ne => Self::Equal,
            CompareOp::Co => Self::Contains,
            CompareOp::Sw => Self::StartsWith,
            CompareOp::Ew => Self::EndsWith,
            CompareOp::Gt => Self::Greater,
            CompareOp::Ge => Self::GreaterOrEqual,
            CompareOp::Lt => Self::Less,
            CompareOp::Le => Self::LessOrEqual,
        }
    }
}

impl Operator {
    fn holds(self, text: &str, wanted: &str) -> bool {
        match self {
            Self::Equal => text == wanted,
            Self::Contains => text.contains(wanted),
            Self::StartsWith => text.starts_with(wanted),
            Self::EndsWith => text.ends_with(wanted),
            Self::Greater => text > wanted,
            Self::GreaterOrEqual => text >= wanted,
            Self::Less => text < wanted,
            Self::LessOrEqual => text <= wanted,
        }
    }
}

impl Operand {
    fn new(kind: Kind, operator: Operator, value: &CompValue) -> Option<Self> {
        let is_for_text =
            matches!(operator, Operator::Contains | Operator::StartsWith | Operator::EndsWith);
        match (kind, value) {
            (Kind::String | Kind::Reference, CompValue::Str(text)) if !text.contains('\0') => {
                Some(Self::Text(text.clone()))
            }
            (Kind::DateTime, CompValue::Str(text)) if !is_for_text => {
                Timestamp::parse_rfc3339(text).map(Self::Time)
            }
            (Kind::Boolean, _) if operator != Operator::Equal => None,
            (Kind::Boolean, CompValue::True) => Some(Self::Boolean(true)),
            (Kind::Boolean, CompValue::False) => Some(Self::Boolean(false)),
            (Kind::Boolean, CompValue::Str(text)) => {
                as_boolean(&text.as_str().into()).map(Self::Boolean)
            }
            _ => None,
        }
    }
}

/// Rewrites Entra's `emails[type eq "work"].value eq "x"`, which RFC 7644's grammar lacks, as
/// `emails[(type eq "work") and value eq "x"]`. Also adds the space that the grammar wants after `not`.
fn move_comparisons_into_brackets(filter: &str) -> String {
    let mut rewritten = String::new();
    let (mut is_in_string, mut is_escaped, mut is_unclosed) = (false, false, false);
    let mut characters = filter.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '[' if !is_in_string => rewritten += "[(",
            ']' if !is_in_string => {
                is_unclosed = characters.next_if_eq(&'.').is_some();
                rewritten += if is_unclosed { ") and " } else { ")]" };
            }
            '"' if !is_escaped => {
                is_in_string = !is_in_string;
                let ends_comparison = !is_in_string && std::mem::take(&mut is_unclosed);
                rewritten += if ends_comparison { "\"]" } else { "\"" };
            }
            '(' if !is_in_string && ends_with_word(&rewritten, &["not"]) => rewritten += " (",
            _ => rewritten.push(character),
        }
        let is_end_of_word = !is_in_string && matches!(characters.peek(), None | Some(' ' | ')'));
        if is_unclosed
            && is_end_of_word
            && ends_with_word(&rewritten, &["pr", "true", "false", "null"])
        {
            rewritten.push(']');
            is_unclosed = false;
        }
        is_escaped = character == '\\' && !is_escaped;
    }
    rewritten
}

fn ends_with_word(text: &str, words: &[&str]) -> bool {
    let last = text.rsplit([' ', '(']).next().unwrap_or_default();
    words.iter().any(|word| word.eq_ignore_ascii_case(last))
}

fn invalid(rule: String) -> BadRequest {
    ScimType::InvalidFilter.because(format!("the filter {rule}"))
}

fn unknown(written: &AttrPath) -> BadRequest {
    invalid(format!("names {written}, which is not an attribute"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::domain::samples::seeded_config;
    use crate::domain::scim::schema::USER;

    #[test]
    fn common_departures_from_the_grammar_are_understood() {
        for (written, standard) in [
            ("not(title pr)", "not (title pr)"),
            (r#"emails[type eq "work"].value pr"#, r#"emails[type eq "work" and value pr]"#),
            ("(emails[type pr].primary eq true)", "emails[type pr and primary eq true]"),
        ] {
            let parse = |text| Condition::parse(&USER, text).unwrap();
            assert_eq!(parse(written), parse(standard));
        }
    }

    proptest! {
        #![proptest_config(seeded_config())]

        #[test]
        fn entras_form_means_the_same_as_the_standard_one(kind in r#"[\]\[."\\a ]{0,8}"#, value in r#"[\]\[."\\é ]{0,8}"#) {
            let (kind, value) = (json!(kind), json!(value));
            let entra = Condition::parse(&USER, &format!("emails[type eq {kind}].value eq {value}")).unwrap();
            let standard = Condition::parse(&USER, &format!("Emails[TYPE eq {kind} and value EQ {value}]")).unwrap();
            prop_assert_eq!(&entra, &standard);
            let Condition::Any(_, Some(inner)) = entra else { panic!("it is about the values of emails") };
            let (email, other) = (json!({"type": kind, "value": value}), json!({"type": "other", "value": value}));
            prop_assert!(inner.matches(&email) && !inner.matches(&other));
        }

        #[test]
        fn any_text_is_a_filter_or_an_invalid_filter(text in r#"(emails|name|active|meta|\.value| eq | pr| and |not |true|null|"x"|[\[\]()"\\]|\PC){0,12}"#) {
            let outcome = Condition::parse(&USER, &text).map(drop).map_err(|error| error.scim_type);
            prop_assert!(matches!(outcome, Ok(()) | Err(ScimType::InvalidFilter)));
        }
    }
}
