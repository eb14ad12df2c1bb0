//! From a graph to a tape: fusing operations and giving out registers.

use std::collections::{HashMap, HashSet};

use super::{Call, Instruction, Node, Op, Operand, Segment, Tape};
use crate::error::{Result, require};

impl Node {
    fn arguments(&self) -> &[usize] {
        match self {
            Self::Input(_) | Self::Constant(_) | Self::Scheduled(_) => &[],
            Self::Apply(_, arguments)
            | Self::Read { arguments, .. }
            | Self::Call { arguments, .. } => arguments,
            Self::Scaled(_, arguments) => arguments,
            Self::Item { call, .. } => std::slice::from_ref(call),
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
            returned: vec![Vec::new(); nodes.len()],
            free: Vec::new(),
            current: Segment::default(),
            tape: Self {
                inputs,
                registers: inputs,
                segments: vec![],
                outputs: vec![],
                scheduled: 0,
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
        Ok(compiler.finish(outputs))
    }
}

fn validate(inputs: usize, nodes: &[Node], outputs: &[usize]) -> Result<()> {
    let is_value = |number: usize, before: usize| {
        number < before && !matches!(nodes[number], Node::Call { .. })
    };
    for (number, node) in nodes.iter().enumerate() {
        let ordered = node.arguments().iter().all(|&argument| is_value(argument, number));
        let sound = match node {
            Node::Input(index) => *index < inputs,
            Node::Constant(_) | Node::Scheduled(_) | Node::Scaled(..) | Node::Call { .. } => {
                ordered
            }
            Node::Apply(op, arguments) => ordered && arguments.len() == op.arity(),
            Node::Read { lookup, arguments, .. } => ordered && lookup.takes(arguments.len()),
            Node::Item { call, index } => {
                matches!(nodes[..number].get(*call), Some(Node::Call { results, .. }) if index < results)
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

struct Compiler<'a> {
    nodes: &'a [Node],
    uses_left: Vec<usize>,
    places: Vec<Operand>,
    /// For each call, the registers of its results.
    returned: Vec<Vec<usize>>,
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
                self.returned[number] = results.clone();
                self.current.call = Some(Call { function: *function, arguments, results });
                self.tape.segments.push(std::mem::take(&mut self.current));
                return;
            }
            Node::Item { call, index } => {
                let result = Operand::Register(self.returned[*call][*index]);
                let copy = self.apply(Op::Copy, [result; 3]);
                self.release(&[*call]);
                Operand::Register(copy)
            }
        };
    }

    fn emit_sin_cos(&mut self, pair: [usize; 2]) {
        let argument = self.nodes[pair[0]].arguments()[0];
        let from = self.consume_from_registers(&[argument, argument])[0];
        let to = [self.allocate(), self.allocate()];
        self.current.instructions.push(Instruction::SinCos { from, to });
        (self.places[pair[0]], self.places[pair[1]]) = to.map(Operand::Register).into();
    }

    fn finish(mut self, outputs: &[usize]) -> Tape {
        let mut taken = HashSet::new();
        for &output in outputs {
            let register = match self.places[output] {
                Operand::Register(register) if taken.insert(register) => register,
                scalar_or_repeat => self.apply(Op::Copy, [scalar_or_repeat; 3]),
            };
            self.tape.outputs.push(register);
        }
        self.tape.segments.push(self.current);
        self.tape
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
        let mut registers = Vec::new();
        for &argument in arguments {
            let register = match self.places[argument] {
                Operand::Register(register) => register,
                scalar => self.apply(Op::Copy, [scalar; 3]),
            };
            self.places[argument] = Operand::Register(register);
            registers.push(register);
        }
        self.release(arguments);
        registers
    }

    fn release(&mut self, arguments: &[usize]) {
        for &argument in arguments {
            self.uses_left[argument] -= 1;
            if self.uses_left[argument] == 0 {
                self.free.append(&mut self.returned[argument]);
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
