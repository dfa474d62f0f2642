//! Walks a graph of numbered nodes.

/// The nodes that `roots` reach, each after those that it reaches first. It does not recurse,
/// because a file decides how deep the graph is.
pub(crate) fn postorder<Next: Iterator<Item = u32>>(
    count: usize,
    roots: impl IntoIterator<Item = u32>,
    next: impl Fn(u32) -> Next,
) -> Vec<u32> {
    let mut seen = vec![false; count];
    let mut order = Vec::new();
    let mut path = Vec::new();
    for root in roots {
        if !std::mem::replace(&mut seen[root as usize], true) {
            path.push((root, next(root)));
        }
        while let Some((node, rest)) = path.last_mut() {
            match rest.find(|&other| !seen[other as usize]) {
                Some(other) => {
                    seen[other as usize] = true;
                    path.push((other, next(other)));
                }
                None => {
                    order.push(*node);
                    path.pop();
                }
            }
        }
    }
    order
}
