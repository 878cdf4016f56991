"""Seeded RDDL models, each in the layout that pyRDDLGym reads and in another legal one."""

import random

GRADES = "@low", "@mid", "@high"
DRAWS = 3  # The most random numbers that one step takes. All probabilities are thirds.
# By name: kind, parameter types, and type.
FLUENTS = {
    "LINK": ("non-fluent", ("item", "item"), "bool"),
    "SIZE": ("non-fluent", ("item",), "int"),
    "WORTH": ("non-fluent", ("grade",), "real"),
    "RANK": ("non-fluent", ("item",), "grade"),
    "on": ("state-fluent", ("item",), "bool"),
    "count": ("state-fluent", (), "int"),
    "mode": ("state-fluent", (), "grade"),
    "push": ("action-fluent", ("item",), "bool"),
    "rest": ("action-fluent", (), "bool"),
    "gear": ("action-fluent", (), "grade"),
    "load": ("interm-fluent", (), "int"),
    "seen": ("observ-fluent", ("item",), "bool"),
    "shown": ("observ-fluent", (), "grade"),
}
FIXED, STATE = ["LINK", "SIZE", "WORTH", "RANK"], ["on", "count", "mode"]
ACTION, NEXT = ["push", "rest", "gear"], [f"{name}'" for name in STATE]


class Case:
    """
    Attributes:
        plain, shuffled: The two texts.
        has_wrong_type: Whether an operand was given another type on purpose.
    """

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.items = ["a", "b", "c"][: rng.choice((2, 3, 3))]
        self.draws, self.has_wrong_type, self._slip = 0, False, 0.02 * (seed % 4 == 3)
        names = [name for name in FLUENTS if seed % 3 == 0 or FLUENTS[name][0] != "observ-fluent"]
        domain = [
            ("types", ["item : object", f"grade : {{{', '.join(GRADES)}}}"]),
            ("pvariables", [*map(self._declaration, names)]),
            ("cpfs", self._functions("seen" in names)),
            ("action-preconditions", [self._precondition() for _ in range(rng.randrange(4))]),
            ("termination", [f"count == 2 ^ {self._over(STATE, 'bool')}"] * rng.randrange(2)),
        ]
        reward = f"reward = {self._reward()};"
        objects = "objects", [f"item : {{{', '.join(self.items)}}}"]
        values, start = ("non-fluents", self._values(FIXED)), ("init-state", self._values(STATE))
        most = rng.choice(["", *(f"max-nondef-actions = {n};" for n in (1, 2, 3, "pos-inf"))])
        rest = ["domain = d;", most, "horizon = 2;", "discount = 0.5;"]
        self.plain = "\n".join(
            [
                _block("domain d", [*map(_section, domain), reward]),
                _block("non-fluents n", ["domain = d;", _section(objects), _section(values)]),
                _block("instance i", [*rest, "non-fluents = n;", _section(start)]),
            ]
        )
        self.shuffled = self._shuffled(domain, reward, [objects, values], start, rest)

    def _shuffled(self, domain, reward, movable, start, rest):
        rng, shared, own = self.rng, [], [*rest, *self._split(start)]
        for part in (part for section in movable for part in self._split(section)):
            rng.choice((shared, own)).append(part)
        blocks = [("domain d", [reward, *(p for section in domain for p in self._split(section))])]
        if shared:
            own.append("non-fluents = n;")
            blocks.append(("non-fluents n", ["domain = d;", *shared]))
            unused = "non-fluents other", ["domain = d;", "non-fluents { SIZE(a) = 99; };"]
            blocks += [unused] * rng.randrange(2)
        blocks.append(("instance i", own))
        texts = [_block(head, rng.sample(parts, len(parts))) for head, parts in blocks]
        return rng.choice(("\n", "\r\n", " // instance j {\n")).join(rng.sample(texts, len(texts)))

    def _split(self, section):
        name, lines = section
        cut = self.rng.randint(0, len(lines))
        return [_section((name, part)) for part in (lines[:cut], lines[cut:]) if part]

    def _declaration(self, name):
        kind, parameters, type_ = FLUENTS[name]
        default = "" if kind[0] in "io" else f", default = {self._constant(type_)}"
        return f"{_call(name, parameters)} : {{ {kind}, {type_}{default} }}"

    def _values(self, names):
        given = {}
        for name in names * 3:
            _, parameters, type_ = FLUENTS[name]
            objects = [self.rng.choice(self.items if t == "item" else GRADES) for t in parameters]
            call, value = _call(name, objects), self._constant(type_)
            short = {"true": call, "false": f"~{call}"}.get(value)
            given[call] = self.rng.choice([short or f"{call} = {value}", f"{call} = {value}"])
        return list(given.values())

    def _constant(self, type_):
        choices = {"bool": ("true", "false"), "int": ["0", "1", "2", "3", "-2"], "grade": GRADES}
        return self.rng.choice(choices.get(type_, ["0.5", "-1.25", ".75", "2.0", "3"]))

    def _functions(self, is_hidden):
        step, each = [*STATE, *ACTION, "load"], {"?i": "item"}
        functions = {
            "load": (STATE + ACTION, "int", {}, "max[-3, min[3, {}]]"),
            "on'(?i)": (step, "bool", each, "{}"),
            "count'": ([*step, "on'"], "int", {}, "max[-2, min[2, {}]]"),
            "mode'": (step, "grade", {}, "{}"),
        }
        if is_hidden:
            functions["seen(?i)"] = [*NEXT, *ACTION, "load"], "bool", each, "{}"
            functions["shown"] = NEXT + ACTION, "grade", {}, "{}"
        return [
            f"{head} = " + around.format(self._over(reads, type_, scope, is_random=True))
            for head, (reads, type_, scope, around) in self.rng.sample(
                [*functions.items()], len(functions)
            )
        ]

    def _reward(self):
        x, y = (self._over([*STATE, *ACTION, *NEXT, "load"], "real") for _ in range(2))
        function = self.rng.choice(["sin", "cos", "tanh", "atan", "sqrt", "ln"])
        return f"{x} + {function}[1 + abs[{y}]]"

    def _precondition(self):
        reads = STATE + ACTION * 3
        limit = f"(sum_{{?i : item}} push(?i)) {self.rng.choice(('<=', '==', '~='))} count + 1"
        rule = f"forall_{{?i : item}} push(?i) => {self._over(reads, 'bool', {'?i': 'item'})}"
        return self.rng.choice([limit, rule, *(self._over(reads, "bool") for _ in range(2))])

    def _over(self, reads, type_, scope=None, is_random=False):
        self._reads, self._is_random = FIXED + reads, is_random
        return self._expression(type_, scope or {}, 3)

    def _expression(self, type_, scope, depth):
        rng = self.rng
        if rng.random() < self._slip:
            type_, self.has_wrong_type = rng.choice(("bool", "int", "real", "grade")), True
        if type_ in ("int", "real") and rng.random() < 0.2:
            type_ = "bool" if type_ == "int" else "int"
        if depth == 0 or rng.random() < 0.1:
            return self._leaf(type_, scope)
        forms = _FORMS[type_] + ["if (B) then X else X", "switch (E) {case @mid : X, default : X}"]
        forms += ["switch (E) {case @high : X, case @low : X, case @mid : X}"]
        size = 3 ** len(scope)
        if (
            self._is_random
            and self.draws + size <= DRAWS
            and type_ in _DRAWS
            and rng.random() < 0.4
        ):
            forms, self.draws = _DRAWS[type_], self.draws + size
        form, variable = rng.choice(forms), f"?v{len(scope)}"
        over = "grade" if "arg" in form else rng.choice(("item", "grade"))
        scope = scope | {variable: over} if "V" in form else scope
        depth = 1 if "Bernoulli(min" in form else depth  # No draw lies within a draw.
        types = {"B": "bool", "I": "int", "R": "real", "G": "grade", "X": type_}

        def filled(at, letter):
            if form[at + 1 : at + 2].islower():  # the first letter of a distribution
                return letter
            if letter in types:
                return self._expression(types[letter], scope, depth - 1)
            if letter == "E":
                return rng.choice([name for name in self._reads if name in _ENUMERATED])
            return f"{{{variable} : {over}}}" if letter == "V" else letter

        return "(" + "".join(map(filled, range(len(form)), form)) + ")"

    def _leaf(self, type_, scope):
        names = [
            name
            for name in self._reads
            if (own := FLUENTS[name.rstrip("'")])[2] == type_
            and ("item" not in own[1] or "item" in scope.values())
        ]
        variables = [name for name in scope if scope[name] == type_]
        fluents = [self._fluent(name, scope) for name in names]
        return self.rng.choice([f"({self._constant(type_)})", *variables, *fluents, *fluents])

    def _fluent(self, name, scope):
        parameters = FLUENTS[name.rstrip("'")][1]
        return _call(name, [self._parameter(type_, scope) for type_ in parameters])

    def _parameter(self, type_, scope):
        """A variable, a value or another fluent."""
        others = [*GRADES, *(name for name in self._reads if name in _ENUMERATED)]
        variables = [name for name in scope if scope[name] == type_]
        return self.rng.choice(variables * 3 + others * (type_ == "grade"))


_ENUMERATED = "mode", "mode'", "gear"
# A capital letter stands for an operand: Bool, Int, Real, Grade, X of the result's type, an
# Enumerated fluent, or the Variable of an aggregation.
_FORMS = {
    "bool": [
        *(f"B {operator} B" for operator in ("^", "&", "|", "=>", "<=>")),
        *(f"R {operator} I" for operator in ("<", "<=", ">", ">=", "==", "~=")),
        *("~B", "G == G", "G ~= G", "exists_V B", "forall_V B", "KronDelta(B)"),
    ],
    "int": [
        *("I + I", "I - I", "I * I", "-I", "abs[I]", "sgn[R]", "floor[R]", "ceil[R]", "round[R]"),
        *("min[I, I]", "max[I, I]", "div[abs[I], 2]", "mod[abs[I], 3]", "pow[I, 2]"),
        *("sum_V I", "prod_V I", "min_V I", "max_V I"),
    ],
    "real": ["R + R", "R - R", "R * R", "R / 4", "I / -2", "fmod[R, 2]", "avg_V 3 * R", "sum_V R"],
    "grade": ["argmax_V R", "argmin_V I"],
}
_DRAWS = {
    "bool": ["Bernoulli(min[3, abs[I]] / 3)", "Bernoulli(1 / 3) ^ B", "B | Bernoulli(2 / 3)"],
    "grade": [
        "Discrete(grade, @high : 1 / 3, @low : 0.0, @mid : 2 / 3)",
        "UnnormDiscrete(grade, @mid : 2, @low : 2, @high : 2)",
    ],
}


def _call(name, arguments):
    return f"{name}({', '.join(arguments)})" if arguments else name


def _section(section):
    name, lines = section
    return f"{name} {{ {''.join(f'{line}; ' for line in lines)}}};"


def _block(head, parts):
    return "\n  ".join([f"{head} {{", *parts]) + "\n}"
