//! Flags that several commands share.

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use super::Context;
use crate::format::{OpenOptions, ValueOrder};
use crate::record::Method;
use crate::report::OutputFormat;

#[derive(clap::Args)]
pub struct FormatFlag {
    /// How to write the result
    #[arg(long, value_enum, default_value_t)]
    pub format: OutputFormat,
}

/// What a text log may leave unsaid.
#[derive(clap::Args)]
pub struct TextFlags {
    /// The logging method of a text log, where its updates carry one value
    #[arg(long, value_parser = method_parser(), ignore_case = true)]
    pub method: Option<Method>,

    /// The order of the two values in a text log's updates [default: old-new]
    #[arg(long, value_name = "ORDER", value_parser = order_parser())]
    pub values: Option<ValueOrder>,

    /// A text log's data file at the crash, in place of its `# disk:` line
    #[arg(long, value_name = "A=16,B=8")]
    pub disk: Option<String>,
}

impl TextFlags {
    pub fn options(&self, context: &Context) -> OpenOptions {
        OpenOptions {
            method: self.method,
            value_order: self.values,
            disk_values: self.disk.clone(),
            watch: Some(context.watch.clone()),
            ..OpenOptions::default()
        }
    }
}

pub fn method_parser() -> impl TypedValueParser<Value = Method> {
    let both = PossibleValue::new("undo-redo").alias("undo/redo");
    PossibleValuesParser::new(["undo".into(), "redo".into(), both]).try_map(|name| name.parse())
}

fn order_parser() -> impl TypedValueParser<Value = ValueOrder> {
    PossibleValuesParser::new(["old-new", "new-old"])
        .map(|name| if name == "old-new" { ValueOrder::OldNew } else { ValueOrder::NewOld })
}
