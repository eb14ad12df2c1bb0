//! From a graph to a tape: fusing operations and giving out registers.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Call, Instruction, Latches, Node, Op, Operand, Segment, Tape};
use crate::error::{Result, require};
use crate::matrix::Tiles;

impl Node {
    /// The numbers of the nodes that it reads.
    pub fn arguments(&self) -> &[usize] {
        match self {
            Self::Input(_) | Self::Constant(_) | Self::Scheduled(_) | Self::Gathered(_) => &[],
            Self::Apply(_, arguments)
            | Self::Product(_, arguments)
            | Self::Read { arguments, .. }
            | Self::Call { arguments, .. } => arguments,
            Self::Scaled(_, arguments) | Self::Latch(_, arguments) => arguments,
            Self::Item { call, .. } => std::slice::from_ref(call),
        }
    }

    /// How many items it has, if it has no value of its own.
    fn results(&self) -> Option<usize> {
        match self {
            Self::Call { results, .. } => Some(*results),
            Self::Product(matrix, _) => Some(matrix.rows()),
            _ => None,
        }
    }
}

impl Tape {
    /// Compiles `nodes`, in their order, to a tape from `inputs` values to the nodes `outputs`.
    pub fn compile(inputs: usize, mut nodes: Vec<Node>, outputs: &[usize]) -> Result<Self> {
        validate(inputs, &nodes, outputs)?;
        fuse(&mut nodes, outputs);
        fold_scales(&mut nodes, outputs);
        let mut compiler = Compiler {
            uses_left: count_uses(&nodes, outputs),
            places: vec![Operand::Constant(f64::NAN); nodes.len()],
            items: items_of(&nodes),
            free: Vec::new(),
            current: Segment::default(),
            tape: Self {
                inputs,
                registers: inputs,
                segments: vec![],
                outputs: vec![],
                scheduled: 0,
                gathered: 0,
                latches: vec![],
                moves: vec![],
                backend: Arc::default(),
            },
            nodes: &nodes,
        };
        let pairs = sines_with_cosines(&nodes, &compiler.uses_left);
        for number in 0..nodes.len() {
            match pairs.get(&number) {
                Some(&pair) if number == pair[0].min(pair[1]) => compiler.emit_sin_cos(pair),
                None if compiler.uses_left[number] > 0 => compiler.emit(number),
                _ => {}
            }
        }
        compiler.finish(outputs)
    }
}

fn validate(inputs: usize, nodes: &[Node], outputs: &[usize]) -> Result<()> {
    let is_value =
        |number: usize, before: usize| number < before && nodes[number].results().is_none();
    let is_latch = |number: usize| matches!(nodes.get(number), Some(Node::Latch(..)));
    for (number, node) in nodes.iter().enumerate() {
        let ordered = node
            .arguments()
            .iter()
            .all(|&argument| is_value(argument, number) && !is_latch(argument));
        let sound = match node {
            Node::Input(index) => *index < inputs,
            Node::Constant(_) | Node::Scheduled(_) | Node::Gathered(_) => true,
            Node::Scaled(..) | Node::Call { .. } => ordered,
            Node::Product(matrix, arguments) => ordered && arguments.len() == matrix.columns(),
            &Node::Latch(_, [key, _, kept]) => {
                ordered
                    && matches!((&nodes[key], &nodes[kept]), (Node::Scheduled(_), Node::Input(_)))
            }
            Node::Apply(op, arguments) => ordered && arguments.len() == op.arity(),
            Node::Read { lookup, arguments, .. } => ordered && lookup.takes(arguments.len()),
            Node::Item { call, index } => {
                nodes[..number].get(*call).and_then(Node::results).is_some_and(|all| *index < all)
            }
        };
        require(sound, "a node's arguments must be earlier values, as many as it takes")?;
    }
    require(outputs.iter().all(|&output| is_value(output, nodes.len())), "an output is no value")
}

/// How often the outputs need each node. A node they do not need counts zero.
fn count_uses(nodes: &[Node], outputs: &[usize]) -> Vec<usize> {
    let mut uses = vec![0; nodes.len()];
    outputs.iter().for_each(|&output| uses[output] += 1);
    for (number, node) in nodes.iter().enumerate().rev() {
        if uses[number] > 0 {
            node.arguments().iter().for_each(|&argument| uses[argument] += 1);
        }
    }
    uses
}

/// Folds each product that only one sum or difference uses into it, saving a pass.
fn fuse(nodes: &mut [Node], outputs: &[usize]) {
    let uses = count_uses(nodes, outputs);
    for number in 0..nodes.len() {
        let Node::Apply(op @ (Op::Add | Op::Sub), arguments) = &nodes[number] else { continue };
        let product = |side: usize| match &nodes[arguments[side]] {
            Node::Apply(Op::Mul, factors) if uses[arguments[side]] == 1 => {
                Some(vec![factors[0], factors[1], arguments[1 - side]])
            }
            _ => None,
        };
        nodes[number] = match (op, product(0), product(1)) {
            (Op::Add, _, Some(fused)) | (Op::Add, Some(fused), _) => Node::Apply(Op::MulAdd, fused),
            (_, _, Some(fused)) => Node::Apply(Op::NegMulAdd, fused),
            (_, Some(fused), _) => Node::Apply(Op::MulSub, fused),
            _ => continue,
        };
    }
}

/// Folds into a fused operation the constant multiples that only it uses. No bit changes.
fn fold_scales(nodes: &mut [Node], outputs: &[usize]) {
    let uses = count_uses(nodes, outputs);
    for number in 0..nodes.len() {
        let [sign, addend_sign] = match &nodes[number] {
            Node::Apply(Op::MulAdd, _) => [1.0, 1.0],
            Node::Apply(Op::MulSub, _) => [1.0, -1.0],
            Node::Apply(Op::NegMulAdd, _) => [-1.0, 1.0],
            _ => continue,
        };
        let &[a, b, c] = nodes[number].arguments() else { continue };
        let multiple = |product: usize| match &nodes[product] {
            Node::Apply(Op::Mul, factors) if uses[product] == 1 => match nodes[factors[0]] {
                Node::Constant(scale) => Some((scale, factors[1])),
                _ => None,
            },
            _ => None,
        };
        let (a, b) = if multiple(a).is_some() { (a, b) } else { (b, a) };
        if multiple(a).is_some() || multiple(c).is_some() {
            let [(p, a), (q, c)] = [a, c].map(|x| multiple(x).unwrap_or((1.0, x)));
            nodes[number] = Node::Scaled([sign * p, addend_sign * q], [a, b, c]);
        }
    }
}

/// For each sine and cosine that share an argument, the numbers of the two.
fn sines_with_cosines(nodes: &[Node], uses: &[usize]) -> HashMap<usize, [usize; 2]> {
    let by_argument = |wanted: Op| -> HashMap<usize, usize> {
        let found = nodes.iter().enumerate().filter_map(|(number, node)| match node {
            Node::Apply(op, arguments) if *op == wanted && uses[number] > 0 => {
                Some((arguments[0], number))
            }
            _ => None,
        });
        found.collect()
    };
    let cosines = by_argument(Op::Cos);
    let pairs =
        by_argument(Op::Sin).into_iter().filter_map(|(x, sin)| Some([sin, *cosines.get(&x)?]));
    pairs.flat_map(|pair| pair.map(|number| (number, pair))).collect()
}

/// For each call or product, the number of each of its items with that of its result.
fn items_of(nodes: &[Node]) -> HashMap<usize, Vec<(usize, usize)>> {
    let mut items = HashMap::<_, Vec<_>>::new();
    for (number, node) in nodes.iter().enumerate() {
        if let &Node::Item { call, index } = node {
            items.entry(call).or_default().push((number, index));
        }
    }
    items
}

struct Compiler<'a> {
    nodes: &'a [Node],
    uses_left: Vec<usize>,
    places: Vec<Operand>,
    items: HashMap<usize, Vec<(usize, usize)>>,
    /// A stack, so that the register reused is the one most likely to be in cache.
    free: Vec<usize>,
    current: Segment,
    tape: Tape,
}

impl Compiler<'_> {
    fn emit(&mut self, number: usize) {
        self.places[number] = match &self.nodes[number] {
            Node::Input(index) => Operand::Register(*index),
            Node::Constant(value) => Operand::Constant(*value),
            Node::Scheduled(index) => {
                self.tape.scheduled = self.tape.scheduled.max(index.saturating_add(1));
                Operand::Scheduled(*index)
            }
            Node::Gathered(index) => {
                self.tape.gathered = self.tape.gathered.max(index.saturating_add(1));
                Operand::Gathered(*index)
            }
            Node::Apply(op, arguments) => {
                let operands = std::array::from_fn(|i| self.places[arguments[i % arguments.len()]]);
                self.release(arguments);
                Operand::Register(self.apply(*op, operands))
            }
            &Node::Scaled(scales, arguments) => {
                let operands = arguments.map(|argument| self.places[argument]);
                self.release(&arguments);
                let to = self.allocate();
                self.current.instructions.push(Instruction::Scaled { scales, operands, to });
                Operand::Register(to)
            }
            Node::Read { table, lookup, arguments } => {
                let registers = self.consume_from_registers(arguments);
                let (table, lookup, to) = (*table, lookup.clone(), self.allocate());
                self.current.instructions.push(Instruction::Read { table, lookup, registers, to });
                Operand::Register(to)
            }
            Node::Call { function, arguments, results } => {
                let arguments = self.consume_from_registers(arguments);
                let results: Vec<usize> = (0..*results).map(|_| self.allocate()).collect();
                self.current.call =
                    Some(Call { function: *function, arguments, results: results.clone() });
                self.tape.segments.push(std::mem::take(&mut self.current));
                return self.hand_out(number, &results);
            }
            Node::Product(matrix, arguments) => {
                let from = self.in_registers(arguments);
                let to: Vec<usize> = (0..matrix.rows()).map(|_| self.allocate()).collect();
                let tiles = Arc::new(Tiles::new(matrix));
                self.current.instructions.push(Instruction::Product {
                    tiles,
                    from,
                    to: to.clone(),
                });
                self.release(arguments);
                return self.hand_out(number, &to);
            }
            // The first has its register already, and the second waits for the end.
            Node::Item { .. } | Node::Latch(..) => return,
        };
    }

    /// Gives each item of a node the register of its result, and frees the others.
    fn hand_out(&mut self, number: usize, results: &[usize]) {
        let mut is_taken = vec![false; results.len()];
        for (item, index) in self.items.remove(&number).unwrap_or_default() {
            if self.uses_left[item] > 0 {
                let result = Operand::Register(results[index]);
                let is_second = std::mem::replace(&mut is_taken[index], true);
                self.places[item] = if is_second {
                    Operand::Register(self.apply(Op::Copy, [result; 3]))
                } else {
                    result
                };
            }
        }
        self.free.extend(results.iter().zip(is_taken).filter(|pair| !pair.1).map(|pair| pair.0));
    }

    fn emit_sin_cos(&mut self, pair: [usize; 2]) {
        let argument = self.nodes[pair[0]].arguments()[0];
        let from = self.consume_from_registers(&[argument, argument])[0];
        let to = [self.allocate(), self.allocate()];
        self.current.instructions.push(Instruction::SinCos { from, to });
        (self.places[pair[0]], self.places[pair[1]]) = to.map(Operand::Register).into();
    }

    fn finish(mut self, outputs: &[usize]) -> Result<Tape> {
        // Whatever else reads a latch's register must copy it before it is overwritten.
        let mut is_latched = vec![false; self.tape.inputs];
        for &output in outputs {
            if let Some((_, _, _, kept)) = self.latch(output) {
                require(
                    !std::mem::replace(&mut is_latched[kept], true),
                    "two latches keep one input",
                )?;
            }
        }
        let mut is_taken = is_latched.clone();
        is_taken.resize(self.tape.registers + outputs.len(), false);
        for &output in outputs {
            let register = if let Some((key, when, new, kept)) = self.latch(output) {
                let from = match self.places[new] {
                    Operand::Register(register) if is_latched.get(register) != Some(&true) => {
                        register
                    }
                    other => self.apply(Op::Copy, [other; 3]),
                };
                let latches = &mut self.tape.latches;
                let known =
                    latches.iter().position(|group| group.key == key).unwrap_or(latches.len());
                latches.resize(latches.len().max(known + 1), Latches { key, copies: Vec::new() });
                latches[known].copies.push((when, from, kept));
                kept
            } else {
                match self.places[output] {
                    Operand::Register(register)
                        if !std::mem::replace(&mut is_taken[register], true) =>
                    {
                        register
                    }
                    scalar_or_repeat => self.apply(Op::Copy, [scalar_or_repeat; 3]),
                }
            };
            self.tape.outputs.push(register);
        }
        for group in &mut self.tape.latches {
            group.copies.sort_by(|a, b| a.0.total_cmp(&b.0));
        }
        let placed = self.tape.outputs.iter().copied().enumerate();
        self.tape.moves = placed.filter(|(position, register)| position != register).collect();
        self.tape.segments.push(self.current);
        Ok(self.tape)
    }

    /// If a node is a latch: its scheduled key, its number, its new value's node, and its input.
    fn latch(&self, number: usize) -> Option<(usize, f64, usize, usize)> {
        let &Node::Latch(when, [key, new, kept]) = &self.nodes[number] else { return None };
        match (&self.nodes[key], &self.nodes[kept]) {
            (&Node::Scheduled(key), &Node::Input(kept)) => Some((key, when, new, kept)),
            _ => None,
        }
    }

    fn apply(&mut self, op: Op, operands: [Operand; 3]) -> usize {
        let to = self.allocate();
        self.current.instructions.push(Instruction::Apply { op, operands, to });
        to
    }

    fn allocate(&mut self) -> usize {
        self.free.pop().unwrap_or_else(|| {
            self.tape.registers += 1;
            self.tape.registers - 1
        })
    }

    /// The registers of `arguments`, for an instruction that cannot read scalars.
    fn consume_from_registers(&mut self, arguments: &[usize]) -> Vec<usize> {
        let registers = self.in_registers(arguments);
        self.release(arguments);
        registers
    }

    fn in_registers(&mut self, arguments: &[usize]) -> Vec<usize> {
        let mut registers = Vec::new();
        for &argument in arguments {
            let register = match self.places[argument] {
                Operand::Register(register) => register,
                scalar => self.apply(Op::Copy, [scalar; 3]),
            };
            self.places[argument] = Operand::Register(register);
            registers.push(register);
        }
        registers
    }

    fn release(&mut self, arguments: &[usize]) {
        for &argument in arguments {
            self.uses_left[argument] -= 1;
            if self.uses_left[argument] == 0 {
                match self.places[argument] {
                    Operand::Register(register) if register >= self.tape.inputs => {
                        self.free.push(register);
                    }
                    _ => {}
                }
            }
        }
    }
}
