//! The public items of `contractmon::check`.

use super::*;

paths! {
    check { CheckError, Options, Scope, check, infer }
}

fields! {
    check::Options { scope: Option<check::Scope>, entries: Vec<String> }
}

variants! {
    check::Scope::Function {}
    check::Scope::Unit {}
    check::Scope::Program {}
    check::CheckError::Binary { 0: binary::BinaryError }
    check::CheckError::Contract { 0: contract::ContractError }
}

traits! {
    check::Scope: Clone, Copy, Debug, Eq, PartialEq, Send, Serialize, Sync;
    check::Options: Default, Send, Sync;
    check::CheckError: Debug, Display, Error, Send, Sync;
}

functions! {
    check::check(&binary::Binary, &contract::Contracts, &check::Options) ->
        Result<(Vec<report::static_analysis::Finding>, report::static_analysis::Summary),
        check::CheckError>;
    check::infer(&binary::Binary, &contract::Contracts) ->
        Result<Vec<report::static_analysis::proposals::Proposal>, check::CheckError>;
}
