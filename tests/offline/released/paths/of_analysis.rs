//! The public items of `contractmon::analysis`.

use super::*;

paths! {
    analysis { Analysis }
}

fields! {
    analysis::Analysis { findings: report::Findings }
}

functions! {
    analysis::Analysis::new(Arc<contract::Contracts>, detect::Options) -> analysis::Analysis;
    analysis::Analysis::apply(&mut analysis::Analysis, trace::Event) -> ();
    analysis::Analysis::finish(&mut analysis::Analysis) -> ();
    analysis::Analysis::summary(&analysis::Analysis) -> report::Summary;
}
