"""PTX as a C++ function for one thread, which returns at each barrier and can be resumed."""

import re
from pathlib import Path
from typing import NamedTuple

# Operations on a, b and c. Those of the C library get an f for single precision.
_EXPRESSIONS = {
    "add": "a + b",
    "sub": "a - b",
    "mul": "a * b",
    "mad": "a * b + c",
    "neg": "-a",
    "rem": "b ? a % b : 0",
    "and": "a & b",
    "or": "a | b",
    "xor": "a ^ b",
    "not": "~a",
    "rcp": "1 / a",
    "min": "b < a || a != a ? b : a",
    "max": "b > a || a != a ? b : a",
    "mov": "a",
    "cvta": "a",
    "clz": "a ? __builtin_clzll(a) - 64 + 8 * sizeof a : 8 * sizeof a",
    "popc": "__builtin_popcountll(a)",
    "fma": "__builtin_fma{f}(a, b, c)",
    "sqrt": "__builtin_sqrt{f}(a)",
    "rsqrt": "1 / __builtin_sqrt{f}(a)",
    "ex2": "__builtin_exp2{f}(a)",
    "lg2": "__builtin_log2{f}(a)",
    "sin": "__builtin_sin{f}(a)",
    "cos": "__builtin_cos{f}(a)",
    "tanh": "__builtin_tanh{f}(a)",
    "copysign": "__builtin_copysign{f}(b, a)",
}
_COMPARISONS = {
    "eq": "a == b",
    "ne": "a < b || a > b",
    "lt": "a < b",
    "le": "a <= b",
    "gt": "a > b",
    "ge": "a >= b",
    "num": "a == a && b == b",
    "nan": "a != a || b != b",
    "equ": "!(a < b || a > b)",
    "neu": "a != b",
    "ltu": "!(a >= b)",
    "leu": "!(a > b)",
    "gtu": "!(a <= b)",
    "geu": "!(a < b)",
}
_ROUNDINGS = {"rni": "nearbyint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_SPECIAL = {
    "%tid.x": "t.id",
    "%laneid": "t.id % 32",
    "%ctaid.x": "t.block",
    "%nctaid.x": "t.blocks",
    "global_smem": "0",
}


class Instruction(NamedTuple):
    """Such as `ld.global.v2.f32 {%f1, %f2}, [%rd3 + 8]`. Each operand is a list of words."""

    name: str
    modifiers: list[str]
    operands: list[list[str]]

    @staticmethod
    def parse(text):
        head, _, rest = " ".join(text.split()).partition(" ")
        name, *modifiers = head.split(".")
        groups = re.findall(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+", rest)
        return Instruction(name, modifiers, [re.findall(r"[^\s,+{}[\]]+", one) for one in groups])

    @property
    def types(self):
        """The types that it names. The first is the result's, and the last the operands'."""
        found = [word for word in self.modifiers if re.fullmatch(r"[busf]\d+", word)]
        return [re.sub("^b", "u", word) for word in found] or ["u64"]

    @property
    def bits(self):
        return int(self.types[-1][1:])


class Translation:
    """The `source` of one kernel, its count of `registers`, and the `lines` that it came from."""

    def __init__(self, ptx):
        self.registers = {}
        self.lines = ["?"]
        self.waits = 0
        self.tables = dict(re.findall(r"\.global \.align \d+ \.b8 (\w+)\[\d+\] = (\{.*\})", ptx))
        self.files = dict(re.findall(r'\.file\s+(\d+) "([^"]+)"', ptx))
        entry = ptx.index(".entry")
        body = ptx[ptx.index("\n{", entry) : ptx.index("// -- End function", entry)]
        code = [self._line(line.partition("//")[0].strip()) for line in body.splitlines()]
        self.source = "\n".join(
            [
                '#include "thread.h"',
                *(f"alignas(16) static u8 {name}[1024] = {v};" for name, v in self.tables.items()),
                'extern "C" State step(Thread& t) {',
                "u64* r = t.registers;",
                "switch (t.resume) {",
                *(f"case {k}: goto resume{k};" for k in range(1, self.waits + 1)),
                "}",
                *filter(None, code),
                "}",
            ]
        )

    @property
    def _here(self):
        return len(self.lines) - 1

    def _line(self, line):
        if place := re.match(r"\.loc\s+(\d+) (\d+)", line):
            self.lines.append(f"{Path(self.files[place[1]]).name}:{place[2]}")
            return ""
        if line.endswith(":"):
            return line.replace("$", "") + ";"
        statements = (part.strip("{ \t") for part in line.split(";")[:-1])
        return "".join(self._statement(text) for text in statements if text and text[0] != ".")

    def _statement(self, text):
        negation, guard, text = re.fullmatch(r"(?:@(!?)(\S+)\s+)?(.*)", text).groups()
        instruction = Instruction.parse(text)
        try:
            code = getattr(self, f"_{instruction.name}", self._arithmetic)(instruction)
        except (NotImplementedError, KeyError, ValueError):
            # Only the slow paths of CUDA's mathematical functions hold such instructions.
            code = f'fault("{instruction.name} is not emulated", {self._here}, {self._here});'
        return f"if ({negation}({self._value(guard)} & 1)) {{ {code} }}" if guard else code

    def _value(self, word):
        if word in self.tables:
            return f"(u64){word}"
        if word in _SPECIAL:
            return _SPECIAL[word]
        if word.startswith("__local_depot"):
            return "0"
        if re.fullmatch(r"0[fd][0-9A-F]{8,16}", word):
            return f"0x{word[2:]}ull"
        if re.fullmatch(r"-?(0x\w+|\d+)U?", word):
            return f"{int(word.rstrip('U'), 0) % 2**64}ull"
        if not re.fullmatch(r"%(r|rd|rs|p|f|fd)\d+|%SPL?|%?te?mp|_", word):
            raise NotImplementedError(word)
        return f"r[{self.registers.setdefault(word, len(self.registers))}]"

    def _values(self, words):
        return [self._value(word) for word in words]

    def _wait(self, state):
        self.waits += 1
        return f"t.resume = {self.waits}; return {state}; resume{self.waits}:;"

    def _bra(self, instruction):
        return f"goto {instruction.operands[0][0].replace('$', '')};"

    def _ret(self, _):
        return "t.resume = -1; return DONE;"

    def _bar(self, instruction):
        if "warp" in instruction.modifiers:
            return "t.warp_syncs++;" + self._wait("WARP")
        return self._wait("BLOCK")

    _barrier = _bar

    def _cell(self, instruction, address, i, kind, value="0"):
        """Return the place of the i-th number of an access."""
        size = instruction.bits // 8
        place = " + ".join([*self._values(address), str(i * size)])
        if "local" in instruction.modifiers:
            place = f"t.local + (u32)({place})"
        # Only CUDA's own tables are read with "nc", and they are in no tensor.
        elif "nc" not in instruction.modifiers:
            is_shared = any("shared" in word for word in instruction.modifiers)
            place = f"({'u32' if is_shared else 'u64'})({place})"
            place = f"touch(t, {int(is_shared)}, {place}, {size}, '{kind}', {value}, {self._here})"
        return f"*({instruction.types[-1]}*)({place})"

    def _ld(self, instruction):
        targets, address = instruction.operands[:2]
        kind = instruction.types[-1]
        if "param" in instruction.modifiers:
            index = int(address[0].rpartition("_param_")[2])
            return f"{self._value(targets[0])} = AS(u{instruction.bits}, t.parameters[{index}]);"
        # A target may be the register of the address, so none is set until all are read.
        reads = [
            f"SET(got[{i}], {kind}, {self._cell(instruction, address, i, 'r')})"
            for i in range(len(targets))
        ]
        if kind[0] == "s":
            reads += [f"got[{i}] = AS({kind}, got[{i}]);" for i in range(len(targets))]
        writes = [f"{target} = got[{i}];" for i, target in enumerate(self._values(targets))]
        return f"{{ u64 got[4]; {' '.join(reads + writes)} }}"

    def _st(self, instruction, kind="w"):
        if "param" in instruction.modifiers:
            raise NotImplementedError
        address, values = instruction.operands[-2:]
        return "".join(
            f"{self._cell(instruction, address, i, kind, value)} {'+' * (kind == 'a')}= "
            f"AS({instruction.types[-1]}, {value});"
            for i, value in enumerate(self._values(values))
        )

    def _atom(self, instruction):
        """No kernel uses the old value that an atomic sum returns."""
        if "add" not in instruction.modifiers:
            raise NotImplementedError
        return self._st(instruction, "a")

    _red = _atom

    def _exchange(self, value):
        """Return code that hands a value to the warp, and a format for that of some lane."""
        code = f"t.lanes[t.turn ^= 1][t.id] = {value};" + self._wait("WARP")
        return code, "t.lanes[t.turn][(t.id & ~31) + (({}) & 31)]"

    def _ldmatrix(self, instruction, kind="r"):
        """Eight lanes give the addresses of a matrix's rows, and four lanes share each row."""
        if "trans" in instruction.modifiers:
            raise NotImplementedError
        words, address = instruction.operands[:: 1 if kind == "r" else -1]
        code, lane = self._exchange(f"(u32)({' + '.join(self._values(address))})")
        for i, register in enumerate(self._values(words)):
            place = lane.format(f"{8 * i} + t.id % 32 / 4") + " + t.id % 4 * 4"
            cell = f"*(u32*)touch(t, 1, {place}, 4, '{kind}', {register}, {self._here})"
            code += f"{register} = {cell};" if kind == "r" else f"{cell} = {register};"
        return code

    def _stmatrix(self, instruction):
        return self._ldmatrix(instruction, "w")

    def _shfl(self, instruction):
        target, value, other = self._values(words[0] for words in instruction.operands[:3])
        if instruction.operands[3] != ["31"]:
            raise NotImplementedError
        code, lane = self._exchange(value)
        source = {"bfly": f"t.id ^ {other}", "idx": other}[instruction.modifiers[1]]
        return f"{code} {target} = {lane.format(source)};"

    def _redux(self, instruction):
        target, value = self._values(words[0] for words in instruction.operands[:2])
        kind = instruction.types[-1]
        code, lane = self._exchange(value)
        return (
            f"{code} {{ {kind} a = AS({kind}, {lane.format(0)}); for (int i = 1; i < 32; i++) "
            f"{{ {kind} b = AS({kind}, {lane.format('i')}); "
            f"a = {_EXPRESSIONS[instruction.modifiers[1]]}; }} SET({target}, {kind}, a) }}"
        )

    def _mov(self, instruction):
        targets, sources = map(self._values, instruction.operands)
        half = instruction.bits // 2
        if len(targets) == 2:
            low, high = targets
            return f"{low} = (u{half}){sources[0]}; {high} = (u{half})({sources[0]} >> {half});"
        if len(sources) == 2:
            low, high = sources
            return f"{targets[0]} = (u{half}){low} | (u64)(u{half}){high} << {half};"
        return self._arithmetic(instruction)

    def _selp(self, instruction):
        target, first, second, choice = self._values(words[0] for words in instruction.operands)
        return f"{target} = {choice} & 1 ? {first} : {second};"

    def _arithmetic(self, instruction):
        target, *values = self._values(words[0] for words in instruction.operands)
        kind = instruction.types[-1]
        result, expression = _expression(instruction, values)
        lines = [
            f"{kind} {name} = AS({kind}, {v});" for name, v in zip("abc", values, strict=False)
        ]
        if "ftz" in instruction.modifiers and kind == "f32":
            lines.append("a = __builtin_fabsf(a) < 0x1p-126f ? 0 * a : a;")
        return f"{{ {' '.join(lines)} SET({target}, {result}, {expression}) }}"


def _expression(instruction, values):
    """Return the type of an instruction's result, and its value in terms of a, b and c."""
    name, modifiers, _ = instruction
    result, kind, bits = instruction.types[0], instruction.types[-1], instruction.bits
    is_float = kind[0] == "f"
    suffix = "f" * (bits == 32)
    if name == "setp":
        return "u64", _COMPARISONS[modifiers[0]]
    if name == "cvt":
        rounding = [f"__builtin_{_ROUNDINGS[word]}(a)" for word in modifiers if word in _ROUNDINGS]
        value = [*rounding, "a"][0]
        return (
            result,
            f"{value} > 1 ? 1 : {value} > 0 ? {value} : 0" if "sat" in modifiers else value,
        )
    if name in ("shl", "shr"):
        count = f"((u32){values[1]} < 63 ? (u32){values[1]} : 63)"
        return result, f"({kind[0]}64)a {'<<' if name == 'shl' else '>>'} {count}"
    if name == "shf":
        pair = "((u64)b << 32 | a)"
        return result, f"{pair} << (c & 31) >> 32" if "l" in modifiers else f"{pair} >> (c & 31)"
    if name == "bfe":
        return result, f"({kind})(a << ({bits} - b - c)) >> ({bits} - c)"
    if name == "bfi":
        mask = f"((1ull << {values[3]}) - 1)"
        return result, f"b & ~({mask} << c) | (a & {mask}) << c"
    if "wide" in modifiers:
        wide = f"{kind[0]}{2 * bits}"
        return wide, f"({wide})a * b" + (f" + AS({wide}, {values[2]})" if name == "mad" else "")
    if "hi" in modifiers:
        return result, f"({'unsigned ' * (kind[0] == 'u')}__int128)a * b >> {bits}"
    if name == "abs":
        return result, f"__builtin_fabs{suffix}(a)" if is_float else "a < 0 ? -a : a"
    if name == "div" and {"full", "approx"} & set(modifiers):
        # A card multiplies by the reciprocal, which rounds twice.
        return result, "a * (1 / b)"
    if name == "div":
        return result, "a / b" if is_float else "b ? a / b : 0"
    return result, _EXPRESSIONS[name].format(f=suffix)
