//! The oracle: runs a program on one thread over a plain map, in every way that the ordering allows.

use std::collections::{BTreeMap, BTreeSet};

use super::program::{Block, MIRROR, Op, Program, key, mix};

pub type Map = BTreeMap<String, i64>;
/// The digest of a block, or the code with which it failed.
pub type Answer = Result<i64, i64>;

pub const UNDONE: i64 = -1;

/// The code of a wait. Unlike a failure, it ends the whole program where it happens.
pub fn waiting(digest: i64) -> i64 {
    UNDONE - 1 - digest / 2
}

pub fn is_waiting(code: i64) -> bool {
    code < UNDONE
}

/// A block's digest, and the handles that it forked or was returned.
type Returned = Result<(i64, Vec<usize>), i64>;

struct Future {
    body: Block,
    input: i64,
    handles: Vec<usize>,
    result: Option<Returned>,
    joined: bool,
    /// The failed block that it was forked in has taken it back.
    undone: bool,
}

/// Walks the tree of all choices, one leaf for each run.
#[derive(Default)]
struct Choices {
    path: Vec<(usize, usize)>,
    next: usize,
}

impl Choices {
    fn choose(&mut self, options: usize) -> usize {
        if self.next == self.path.len() {
            self.path.push((0, options));
        }
        self.next += 1;
        self.path[self.next - 1].0
    }

    fn advance(&mut self) -> bool {
        self.next = 0;
        while let Some((taken, options)) = self.path.pop() {
            if taken + 1 < options {
                self.path.push((taken + 1, options));
                return true;
            }
        }
        false
    }
}

struct Machine<'a> {
    keys: u8,
    weak: bool,
    map: Map,
    futures: Vec<Future>,
    choices: &'a mut Choices,
}

/// Whether some allowed run of `program` on `before` passes `accept`, given its answer and final state.
pub fn any_run(
    program: &Program,
    weak: bool,
    before: &Map,
    mut accept: impl FnMut(Answer, &Map) -> bool,
) -> bool {
    let mut choices = Choices::default();
    loop {
        let mut machine = Machine {
            keys: program.keys,
            weak,
            map: before.clone(),
            futures: Vec::new(),
            choices: &mut choices,
        };
        let answer = machine.top_level(&program.block);
        if accept(answer, if answer.is_ok() { &machine.map } else { before }) {
            return true;
        }
        if !choices.advance() {
            return false;
        }
    }
}

impl Machine<'_> {
    fn top_level(&mut self, block: &Block) -> Answer {
        let (digest, _) = self.atomically(block, 0, &mut Vec::new(), &mut BTreeSet::new())?;
        loop {
            let is_left = |f: &Future| !f.undone && !f.joined && !matches!(f.result, Some(Ok(_)));
            let left: Vec<_> =
                (0..self.futures.len()).filter(|&id| is_left(&self.futures[id])).collect();
            if left.is_empty() {
                return Ok(digest);
            }
            let next = if self.weak { self.choices.choose(left.len()) } else { 0 };
            self.join(left[next])?;
        }
    }

    fn atomically(
        &mut self,
        block: &Block,
        input: i64,
        handles: &mut Vec<usize>,
        joined: &mut BTreeSet<usize>,
    ) -> Returned {
        let (map, futures) = (self.map.clone(), self.futures.len());
        self.block(block, input, handles, joined).inspect_err(|_| {
            self.map = map;
            self.futures[futures..].iter_mut().for_each(|future| future.undone = true);
        })
    }

    fn run(&mut self, id: usize) {
        let Future { body, input, handles, .. } = &self.futures[id];
        let result =
            self.atomically(&body.clone(), *input, &mut handles.clone(), &mut BTreeSet::new());
        self.futures[id].result = Some(result);
    }

    fn join(&mut self, id: usize) -> Returned {
        let future = &self.futures[id];
        // A future that was joined before it was undone may keep its result.
        if future.undone && !(future.joined && self.choices.choose(2) == 0) {
            return Err(UNDONE);
        }
        if future.result.is_none() {
            self.run(id);
        }
        self.futures[id].joined = true;
        self.futures[id].result.clone().unwrap()
    }

    fn block(
        &mut self,
        block: &Block,
        mut digest: i64,
        handles: &mut Vec<usize>,
        joined: &mut BTreeSet<usize>,
    ) -> Returned {
        let given = handles.len();
        for op in block.iter() {
            let mut result = None;
            match op {
                Op::Sum { start, end, reverse, .. } => {
                    let values = self.map.range(key(*start)..key(*end)).map(|(_, value)| *value);
                    digest = if *reverse {
                        values.rev().fold(digest, mix)
                    } else {
                        values.fold(digest, mix)
                    };
                }
                Op::Sweep { start, end, reverse, mirrors } => {
                    let numbers: Vec<_> = if *reverse {
                        (*start..*end).rev().collect()
                    } else {
                        (*start..*end).collect()
                    };
                    for number in numbers {
                        let Some(value) = self.map.get(&key(number)).copied() else { continue };
                        digest = mix(digest, value);
                        self.map.insert(key(number), value ^ 1);
                        if *mirrors {
                            self.map.insert(key((number + MIRROR) % (2 * MIRROR)), value);
                        }
                    }
                }
                Op::Drain { start, count, reverse } => {
                    for _ in 0..*count {
                        let mut keys = self.map.range(key(*start)..).map(|(key, _)| key.clone());
                        let Some(found) = (if *reverse { keys.next_back() } else { keys.next() })
                        else {
                            break;
                        };
                        let value = self.map.remove(&found).unwrap();
                        digest = mix(mix(digest, found[1..].parse().unwrap()), value);
                    }
                }
                Op::Get(number) => digest = mix(digest, self.get(*number)),
                Op::GetAny => digest = mix(digest, self.get((digest % i64::from(self.keys)) as u8)),
                Op::Put(number) => _ = self.map.insert(key(*number), digest),
                Op::PutBit(number) => _ = self.map.insert(key(*number), digest & 1),
                Op::Delete(number) => _ = self.map.remove(&key(*number)),
                Op::Add(number) => {
                    _ = self.map.insert(key(*number), self.get(*number).wrapping_add(2))
                }
                Op::Scan { start, end, limit, reverse } => {
                    let mut entries: Vec<_> = self.map.range(key(*start)..key(*end)).collect();
                    if *reverse {
                        entries.reverse();
                    }
                    for (key, value) in entries.into_iter().take(*limit) {
                        digest = mix(mix(digest, key[1..].parse().unwrap()), *value);
                    }
                }
                Op::FailIf(divisor) if digest % divisor == 0 => return Err(digest),
                Op::WaitIf(divisor) if digest % divisor == 0 => return Err(waiting(digest)),
                Op::Fork { body, shares, inherits, .. } => {
                    let id = self.futures.len();
                    self.futures.push(Future {
                        body: body.clone(),
                        input: if *inherits { digest } else { 0 },
                        handles: if *shares { handles.clone() } else { Vec::new() },
                        result: None,
                        joined: false,
                        undone: false,
                    });
                    handles.push(id);
                    if !self.weak || self.choices.choose(2) == 0 {
                        self.run(id);
                    }
                    if let Some(Err(code)) = self.futures[id].result
                        && is_waiting(code)
                    {
                        return Err(code);
                    }
                }
                Op::Join { handle, catches } if !handles.is_empty() => {
                    let id = handles[handle % handles.len()];
                    joined.insert(id);
                    result = Some(self.join(id));
                    if let (Some(Err(code)), false) = (&result, catches) {
                        return Err(*code);
                    }
                }
                Op::JoinAny => {
                    let open: Vec<_> =
                        handles.iter().copied().filter(|id| !joined.contains(id)).collect();
                    if !open.is_empty() {
                        let id = open[self.choices.choose(open.len())];
                        joined.insert(id);
                        result = Some(self.join(id));
                    }
                }
                Op::Try(body) => result = Some(self.atomically(body, digest, handles, joined)),
                Op::FailIf(_) | Op::WaitIf(_) | Op::Join { .. } | Op::Ready(_) | Op::Dawdle => {}
            }
            match result {
                Some(Ok((seen, returned))) => {
                    digest = mix(digest, seen);
                    handles.extend(returned);
                }
                Some(Err(code)) if is_waiting(code) => return Err(code),
                Some(Err(code)) => digest = mix(digest, !code),
                None => {}
            }
        }
        Ok((digest, handles.split_off(given).into_iter().rev().take(2).collect()))
    }

    fn get(&self, number: u8) -> i64 {
        self.map.get(&key(number)).copied().unwrap_or(-1)
    }
}
