//! Encodes loops for AVX2 and AVX-512.

use iced_x86::{Code, Encoder, IcedError, Instruction, MemoryOperand, Register};

use super::allocation::{Allocation, Home, Order};
use super::executable::{Executable, Reach};
use super::steps::{Action, Given, Steps};
use crate::block::{Block, LANES};
use crate::simd::Level;

/// The arguments of a loop, in the order of `executable::Entry` under the System V convention.
const BLOCKS: Register = Register::RDI;
const SPARES: Register = Register::RSI;
const SCHEDULED: Register = Register::RDX;
const GATHERED: Register = Register::RCX;
const CONSTANTS: Register = Register::R8;
const SPILLS: Register = Register::R9;
/// The offset of the present lanes within a block, in bytes.
const OFFSET: Register = Register::RAX;
const POINTER: Register = Register::R10;
const MASK: Register = Register::K1;
/// The address of the code that every loop jumps to when it gives up.
const GIVE_UP: u64 = 0;

type Encoded = Result<(), IcedError>;

/// Collects the loops of one tape.
pub struct Assembler {
    encoder: Encoder,
    /// The bytes so far.
    length: u64,
    /// Those of one vector.
    width: usize,
    entries: Vec<usize>,
    constants: Vec<u64>,
    reach: Reach,
}

impl Assembler {
    /// There is none for a level that is narrower than AVX2.
    pub fn new(level: Level) -> Option<Self> {
        let (encoder, width) = (Encoder::try_new(64).ok()?, size_of::<f64>() * level.lanes());
        let (entries, constants, reach) = Default::default();
        let mut assembler = Self { encoder, length: 0, width, entries, constants, reach };
        assembler.leave(false).ok().filter(|()| width >= 32).map(|()| assembler)
    }

    /// Adds a loop, and returns its number.
    pub fn add(&mut self, steps: &Steps) -> Result<usize, IcedError> {
        let allocation = Allocation::new(&steps.all, if self.is_wide() { 32 } else { 16 });
        self.entries.push(self.length as usize);
        self.put(Instruction::with2(Code::Xor_r64_rm64, OFFSET, OFFSET)?)?;
        let top = self.length;
        for order in &allocation.orders {
            match order {
                Order::Load(to, home) => self.load(self.vector(*to), *home)?,
                Order::Store(from, home) => self.store(self.vector(*from), *home)?,
                Order::Compute(action, to, from) => self.compute(*action, *to, from)?,
            }
        }
        let (stride, end) = (allocation.copies * self.width, size_of::<Block>());
        self.put(Instruction::with2(Code::Add_rm64_imm32, OFFSET, stride as i32)?)?;
        self.put(Instruction::with2(Code::Cmp_rm64_imm32, OFFSET, end as i32)?)?;
        self.put(Instruction::with_branch(Code::Jb_rel32_64, top)?)?;
        self.leave(true)?;
        Ok(self.entries.len() - 1)
    }

    pub fn finish(mut self) -> std::io::Result<Executable> {
        Executable::new(&self.encoder.take_buffer(), self.entries, self.constants, self.reach)
    }

    fn leave(&mut self, is_done: bool) -> Encoded {
        self.put(Instruction::with(Code::VEX_Vzeroupper))?;
        self.put(Instruction::with2(Code::Mov_r32_imm32, Register::EAX, u32::from(is_done))?)?;
        self.put(Instruction::with(Code::Retnq))
    }

    fn load(&mut self, to: Register, home: Home) -> Encoded {
        let codes = match home {
            Home::Given(Given::Constant(_) | Given::Scheduled(_), _) => {
                [Code::VEX_Vbroadcastsd_ymm_m64, Code::EVEX_Vbroadcastsd_zmm_k1z_xmmm64]
            }
            _ => [Code::VEX_Vmovapd_ymm_ymmm256, Code::EVEX_Vmovapd_zmm_k1z_zmmm512],
        };
        let address = self.address(home)?;
        self.put(Instruction::with2(self.pick(codes), to, address)?)
    }

    fn store(&mut self, from: Register, home: Home) -> Encoded {
        let codes = [Code::VEX_Vmovapd_ymmm256_ymm, Code::EVEX_Vmovapd_zmmm512_k1z_zmm];
        let address = self.address(home)?;
        self.put(Instruction::with2(self.pick(codes), address, from)?)
    }

    /// Every address of the generated code is made here, and so is counted in `reach`.
    fn address(&mut self, home: Home) -> Result<MemoryOperand, IcedError> {
        let word = |base: Register, index: usize, length: &mut usize| {
            *length = (*length).max(index + 1);
            MemoryOperand::with_base_displ(base, 8 * index as i64)
        };
        let reach = &mut self.reach;
        let (block, copy) = match home {
            Home::Given(Given::Constant(bits), _) => {
                let known = self.constants.iter().rev().take(64).position(|&old| old == bits);
                self.constants.extend(known.is_none().then_some(bits));
                let index = self.constants.len() - 1 - known.unwrap_or(0);
                return Ok(MemoryOperand::with_base_displ(CONSTANTS, 8 * index as i64));
            }
            Home::Given(Given::Scheduled(index), _) => {
                return Ok(word(SCHEDULED, index, &mut reach.scheduled));
            }
            Home::Spill(slot) => {
                let offset = slot * self.width;
                reach.spills = reach.spills.max(offset / (8 * LANES) + 1);
                return Ok(MemoryOperand::with_base_displ(SPILLS, offset as i64));
            }
            Home::Given(Given::Register(k), copy) => (word(BLOCKS, k, &mut reach.blocks), copy),
            Home::Result(k, copy) => (word(SPARES, k, &mut reach.spares), copy),
            Home::Given(Given::Gathered(index), copy) => {
                let register = word(GATHERED, index, &mut reach.gathered);
                self.put(Instruction::with2(Code::Mov_r64_rm64, POINTER, register)?)?;
                (MemoryOperand::with_base_index_scale(BLOCKS, POINTER, 8), copy)
            }
        };
        self.put(Instruction::with2(Code::Mov_r64_rm64, POINTER, block)?)?;
        let ahead = (copy * self.width) as i64;
        Ok(MemoryOperand::with_base_index_scale_displ_size(POINTER, OFFSET, 1, ahead, 1))
    }

    fn compute(&mut self, action: Action, to: usize, from: &[usize]) -> Encoded {
        let to = self.vector(to);
        let [a, b, c, d] = std::array::from_fn(|k| self.vector(from[k % from.len()]));
        let code = |form: usize| self.pick(codes(action, form));
        // AVX-512 has registers of its own for masks.
        let mask = if self.is_wide() { MASK } else { to };
        let instruction = match action {
            Action::Sqrt => Instruction::with2(code(0), to, a)?,
            // Down or up, and in either case with no signal of an inexact result.
            Action::Floor => Instruction::with3(code(0), to, a, 9)?,
            Action::Ceil => Instruction::with3(code(0), to, a, 10)?,
            Action::ToExponent | Action::FromExponent => Instruction::with3(code(0), to, a, 52)?,
            Action::MulAdd | Action::MulSub | Action::NegMulAdd => {
                if to == a || to == b {
                    Instruction::with3(code(0), to, if to == a { b } else { a }, c)?
                } else {
                    let onto = Instruction::with3(code(1), to, a, b)?;
                    if to != c {
                        self.put(Instruction::with2(code(2), to, c)?)?;
                    }
                    onto
                }
            }
            Action::Select(test) => {
                let blend = code(1);
                self.put(Instruction::with4(code(0), mask, a, b, test as i32)?)?;
                if self.is_wide() {
                    let mut masked = Instruction::with3(blend, to, d, c)?;
                    masked.set_op_mask(mask);
                    masked
                } else {
                    Instruction::with4(blend, to, d, c, mask)?
                }
            }
            Action::GiveUpIf(test) => {
                let any = Instruction::with2(code(1), mask, mask)?;
                self.put(Instruction::with4(code(0), mask, a, b, test as i32)?)?;
                self.put(any)?;
                Instruction::with_branch(Code::Jne_rel32_64, GIVE_UP)?
            }
            _ => Instruction::with3(code(0), to, a, b)?,
        };
        self.put(instruction)
    }

    fn put(&mut self, instruction: Instruction) -> Encoded {
        self.length += self.encoder.encode(&instruction, self.length)? as u64;
        Ok(())
    }

    fn is_wide(&self) -> bool {
        self.width == 64
    }

    fn pick(&self, codes: [Code; 2]) -> Code {
        codes[usize::from(self.is_wide())]
    }

    fn vector(&self, number: usize) -> Register {
        (if self.is_wide() { Register::ZMM0 } else { Register::YMM0 }) + number as u32
    }
}

/// One of an action's instructions, for AVX2 and for AVX-512.
///
/// A fused action has a form that overwrites a factor, one that overwrites the term, and a copy. A
/// test has its comparison, and then what uses the mask.
#[rustfmt::skip]
fn codes(action: Action, form: usize) -> [Code; 2] {
    use Action::*;
    use Code::*;
    match (action, form) {
        (Add, _) => [VEX_Vaddpd_ymm_ymm_ymmm256, EVEX_Vaddpd_zmm_k1z_zmm_zmmm512b64_er],
        (Sub, _) => [VEX_Vsubpd_ymm_ymm_ymmm256, EVEX_Vsubpd_zmm_k1z_zmm_zmmm512b64_er],
        (Mul, _) => [VEX_Vmulpd_ymm_ymm_ymmm256, EVEX_Vmulpd_zmm_k1z_zmm_zmmm512b64_er],
        (Div, _) => [VEX_Vdivpd_ymm_ymm_ymmm256, EVEX_Vdivpd_zmm_k1z_zmm_zmmm512b64_er],
        (Sqrt, _) => [VEX_Vsqrtpd_ymm_ymmm256, EVEX_Vsqrtpd_zmm_k1z_zmmm512b64_er],
        (Floor | Ceil, _) => [VEX_Vroundpd_ymm_ymmm256_imm8, EVEX_Vrndscalepd_zmm_k1z_zmmm512b64_imm8_sae],
        (Lesser, _) => [VEX_Vminpd_ymm_ymm_ymmm256, EVEX_Vminpd_zmm_k1z_zmm_zmmm512b64_sae],
        (Greater, _) => [VEX_Vmaxpd_ymm_ymm_ymmm256, EVEX_Vmaxpd_zmm_k1z_zmm_zmmm512b64_sae],
        (And, _) => [VEX_Vandpd_ymm_ymm_ymmm256, EVEX_Vandpd_zmm_k1z_zmm_zmmm512b64],
        (Or, _) => [VEX_Vorpd_ymm_ymm_ymmm256, EVEX_Vorpd_zmm_k1z_zmm_zmmm512b64],
        (Xor, _) => [VEX_Vxorpd_ymm_ymm_ymmm256, EVEX_Vxorpd_zmm_k1z_zmm_zmmm512b64],
        (AddBits, _) => [VEX_Vpaddq_ymm_ymm_ymmm256, EVEX_Vpaddq_zmm_k1z_zmm_zmmm512b64],
        (ToExponent, _) => [VEX_Vpsllq_ymm_ymm_imm8, EVEX_Vpsllq_zmm_k1z_zmmm512b64_imm8],
        (FromExponent, _) => [VEX_Vpsrlq_ymm_ymm_imm8, EVEX_Vpsrlq_zmm_k1z_zmmm512b64_imm8],
        (MulAdd, 0) => [VEX_Vfmadd213pd_ymm_ymm_ymmm256, EVEX_Vfmadd213pd_zmm_k1z_zmm_zmmm512b64_er],
        (MulAdd, 1) => [VEX_Vfmadd231pd_ymm_ymm_ymmm256, EVEX_Vfmadd231pd_zmm_k1z_zmm_zmmm512b64_er],
        (MulSub, 0) => [VEX_Vfmsub213pd_ymm_ymm_ymmm256, EVEX_Vfmsub213pd_zmm_k1z_zmm_zmmm512b64_er],
        (MulSub, 1) => [VEX_Vfmsub231pd_ymm_ymm_ymmm256, EVEX_Vfmsub231pd_zmm_k1z_zmm_zmmm512b64_er],
        (NegMulAdd, 0) => [VEX_Vfnmadd213pd_ymm_ymm_ymmm256, EVEX_Vfnmadd213pd_zmm_k1z_zmm_zmmm512b64_er],
        (NegMulAdd, 1) => [VEX_Vfnmadd231pd_ymm_ymm_ymmm256, EVEX_Vfnmadd231pd_zmm_k1z_zmm_zmmm512b64_er],
        (MulAdd | MulSub | NegMulAdd, _) => [VEX_Vmovapd_ymm_ymmm256, EVEX_Vmovapd_zmm_k1z_zmmm512],
        (Select(_) | GiveUpIf(_), 0) => [VEX_Vcmppd_ymm_ymm_ymmm256_imm8, EVEX_Vcmppd_kr_k1_zmm_zmmm512b64_imm8_sae],
        (Select(_), _) => [VEX_Vblendvpd_ymm_ymm_ymmm256_ymm, EVEX_Vblendmpd_zmm_k1z_zmm_zmmm512b64],
        (GiveUpIf(_), _) => [VEX_Vtestpd_ymm_ymmm256, VEX_Kortestw_kr_kr],
        (Given(_) | Store(_), _) => [INVALID; 2],
    }
}
