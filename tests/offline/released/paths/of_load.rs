//! The public items of `contractmon::load`.

use super::*;

paths! {
    load { PACKS, contracts, pack, pack_names }
}

constants! {
    load::PACKS: &[(&str, &str)];
}

functions! {
    load::pack(&str) -> Option<&str>;
    load::pack_names() -> String;
    load::contracts(&[String], &Path) -> Result<contract::Contracts, contract::ContractError>;
}
