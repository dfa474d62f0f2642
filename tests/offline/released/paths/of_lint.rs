//! The public items of `contractmon::lint`.

use super::*;

paths! {
    lint { Report, Warning, with_libraries }
}

fields! {
    lint::Warning { lint: &str, contract: Option<String>, place: Option<contract::Place>, message:
        String, hint: String }
    lint::Report { warnings: Vec<lint::Warning>, notes: Vec<String> }
}

traits! {
    lint::Warning: Debug, Send, Serialize, Sync;
    lint::Report: Default, Send, Sync;
}

functions! {
    lint::with_libraries(&Path, &binary::DebugSearch) -> Result<(Vec<binary::Module>, Vec<String>),
        binary::BinaryError>;
    lint::Warning::general(&str, String) -> lint::Warning;
    lint::Report::add_program(&mut lint::Report, &contract::Contracts, &[binary::Module]) ->
        Result<(), binary::plan::PlanError>;
    lint::Report::of(&contract::Contracts) -> lint::Report;
    lint::Report::text(&lint::Report) -> String;
    lint::Report::json(&lint::Report) -> io::Result<String>;
}
