//! JSON merge patches (RFC 7396). The members that a patch leaves alone are copied, or in a large
//! value shared, and never converted.

use smallvec::SmallVec;
use tinedb_proto::{Limits, Object, Value};

use crate::{Builder, Node, Packed, TooLarge, View};

impl Packed {
    /// This value after `patch`, with the same deadline. It fails if the result is beyond `limits`.
    /// To patch an absent value, patch null.
    pub fn patched(&self, patch: &Value, limits: &Limits) -> tinedb_proto::Result<Self> {
        let quick = match self.view() {
            View::Node(node) => Builder::build(|builder| {
                write(builder, Some(node), patch)?;
                if builder.most_json_bytes() > limits.value_bytes { Err(TooLarge) } else { Ok(()) }
            }),
            View::Large(_) => Err(TooLarge),
        };
        let patched = quick.or_else(|TooLarge| {
            let merged = merge(Some(&self.to_value()), patch);
            limits.check_value(&merged).map(|()| merged.into())
        });
        Ok(patched?.with_deadline(self.deadline()))
    }
}

/// A member of the result: its name, its old value and its patch. One of the two is there.
type Step<'a, T> = (&'a [u8], Option<T>, Option<&'a Value>);

/// Pairs up the `old` members, which are sorted, with those of `patch`, less the removed ones.
fn steps<'a, T>(
    old: impl Iterator<Item = (&'a [u8], T)>,
    patch: &'a Object,
) -> SmallVec<[Step<'a, T>; 16]> {
    let (mut old, mut steps) = (old.peekable(), SmallVec::new());
    for (name, change) in patch {
        let name = name.as_bytes();
        while let Some((earlier, member)) = old.next_if(|(other, _)| *other < name) {
            steps.push((earlier, Some(member), None));
        }
        let member = old.next_if(|(other, _)| *other == name).map(|(_, member)| member);
        if !change.is_null() {
            steps.push((name, member, Some(change)));
        }
    }
    steps.extend(old.map(|(name, member)| (name, Some(member), None)));
    steps
}

fn write(builder: &mut Builder, target: Option<Node>, patch: &Value) -> Result<(), TooLarge> {
    let Value::Object(patch) = patch else { return builder.value(patch) };
    let old = if let Some(Node::Object(members)) = target { Some(members) } else { None };
    let steps = steps(old.into_iter().flatten(), patch);
    builder.begin_object(steps.iter().map(|(name, ..)| *name))?;
    for (_, member, change) in steps {
        match change {
            Some(change) => write(builder, member, change)?,
            None => builder.node(member.expect("it has a value or a patch"))?,
        }
    }
    builder.end()
}

fn merge(target: Option<&Value>, patch: &Value) -> Value {
    let Value::Object(patch) = patch else { return patch.clone() };
    let old = if let Some(Value::Object(members)) = target { Some(members) } else { None };
    let old = old.into_iter().flatten().map(|(name, member)| (name.as_bytes(), member));
    Value::object(steps(old, patch).into_iter().map(|(name, member, change)| {
        let merged = change.map(|change| merge(member, change)).or_else(|| member.cloned());
        (crate::node::text(name), merged.expect("it has a value or a patch"))
    }))
}
