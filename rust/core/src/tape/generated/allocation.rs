//! Gives vector registers to the steps of a piece, on several vectors of lanes side by side.
//!
//! A chain such as a polynomial's waits on each of its own steps, so copies of it are interleaved.
//! When registers run out, the value that is next needed latest makes way, which is Belady's rule.

use smallvec::SmallVec;

use super::steps::{Action, Given, Step};

/// Four chains keep two units busy that each take four cycles, with what the processor overlaps.
const MOST_COPIES: usize = 4;
/// The copies are halved while spills > orders / SPILL_ONE_IN. Each spill is a store and a load.
const SPILL_ONE_IN: usize = 16;
const NEVER: usize = usize::MAX;

/// A place in memory. The second field of each says which of the vectors side by side.
#[derive(Clone, Copy, Debug)]
pub enum Home {
    Given(Given, usize),
    Result(usize, usize),
    /// A slot for one vector that found no register.
    Spill(usize),
}

/// One thing for the processor to do, on registers.
#[derive(Clone, Debug)]
pub enum Order {
    Load(usize, Home),
    Store(usize, Home),
    /// The target is apart from the arguments, unless the action is a fused one.
    Compute(Action, usize, SmallVec<[usize; 4]>),
}

/// The body of a loop.
pub struct Allocation {
    pub orders: Vec<Order>,
    /// How many vectors of lanes it takes at once.
    pub copies: usize,
    pub spills: usize,
    /// For each register, its value and the place of that value's next use.
    held: Vec<(usize, usize)>,
    /// For each value, where it can be loaded from.
    homes: Vec<Option<Home>>,
}

impl Allocation {
    /// That with the most copies whose spills are few.
    pub fn new(steps: &[Step], registers: usize) -> Self {
        let mut allocation = Self::of_copies(steps, registers, MOST_COPIES);
        while allocation.copies > 1 && SPILL_ONE_IN * allocation.spills > allocation.orders.len() {
            allocation = Self::of_copies(steps, registers, allocation.copies / 2);
        }
        allocation
    }

    fn of_copies(steps: &[Step], registers: usize, copies: usize) -> Self {
        let value = |step: usize, copy: usize| match steps[step].action {
            Action::Given(Given::Constant(_) | Given::Scheduled(_)) => step * copies,
            _ => step * copies + copy,
        };
        // Going backward, `next` has the first later use of each value.
        let mut next = vec![NEVER; steps.len() * copies];
        let mut uses = vec![SmallVec::<[(usize, usize); 4]>::new(); next.len()];
        for place in (0..next.len()).rev() {
            let arguments = steps[place / copies].arguments.iter();
            uses[place] =
                arguments.map(|&x| value(x, place % copies)).map(|x| (x, next[x])).collect();
            uses[place].iter().for_each(|&(x, _)| next[x] = place);
        }
        let (held, homes) = (vec![(NEVER, NEVER); registers], vec![None; next.len()]);
        let mut allocation = Self { orders: Vec::new(), copies, spills: 0, held, homes };
        for (place, uses) in uses.iter().enumerate() {
            allocation.take(steps[place / copies].action, place, uses, next[place]);
        }
        allocation
    }

    /// Takes the value at a place, from its arguments with their next uses, and its own first use.
    fn take(&mut self, action: Action, place: usize, uses: &[(usize, usize)], first_use: usize) {
        let copy = place % self.copies;
        let from: SmallVec<_> = uses.iter().map(|&(value, _)| self.fetch(value, place)).collect();
        let target = match action {
            Action::Given(given) => {
                self.homes[place] = Some(Home::Given(given, copy));
                None
            }
            Action::Store(result) => {
                let home = Home::Result(result, copy);
                self.homes[uses[0].0] = Some(home);
                self.orders.push(Order::Store(from[0], home));
                None
            }
            // These overwrite an argument, so one that is needed no more saves a copy.
            Action::MulAdd | Action::MulSub | Action::NegMulAdd => {
                let spent = uses.iter().position(|&(_, next)| next == NEVER);
                Some(spent.map_or_else(|| self.vacate(), |argument| from[argument]))
            }
            _ => Some(self.vacate()),
        };
        from.iter().zip(uses).for_each(|(&register, &used)| self.held[register] = used);
        if let Some(target) = target {
            self.held[target] = (place, first_use);
            self.orders.push(Order::Compute(action, target, from));
        }
    }

    /// The register of a value that is used at a place, after loading it if need be.
    fn fetch(&mut self, value: usize, place: usize) -> usize {
        self.held.iter().position(|held| held.0 == value).unwrap_or_else(|| {
            let register = self.vacate();
            self.orders.extend(self.homes[value].map(|home| Order::Load(register, home)));
            self.held[register] = (value, place);
            register
        })
    }

    fn vacate(&mut self) -> usize {
        let register = (0..self.held.len()).rev().max_by_key(|&k| self.held[k].1).unwrap_or(0);
        let (value, next_use) = self.held[register];
        if next_use != NEVER && self.homes[value].is_none() {
            let home = Home::Spill(self.spills);
            self.orders.push(Order::Store(register, home));
            (self.homes[value], self.spills) = (Some(home), self.spills + 1);
        }
        register
    }
}
