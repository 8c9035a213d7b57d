"""The benchmark models in the PRISM language, for Storm."""

from studies.models import kanban, patrol


def _program(variables: list[str], commands: list[str], *rest: str) -> str:
    """Return a CTMC of one module, followed by the formulas and rewards in `rest`."""
    return "\n".join(["ctmc", "module plant", *variables, *commands, "endmodule", *rest])


def kanban_program(tokens: int) -> str:
    """Return the Kanban system. A cell's free cards are not stored, but follow from its places."""
    stored = {c: [f"{kind}{c}" for kind in ("work", "rework", "done")] for c in kanban.FINISH_RATES}

    def count(place: str) -> str:
        is_free = place.startswith("free")
        return f"{tokens}-{'-'.join(stored[int(place[-1])])}" if is_free else place

    commands = []
    for rate, inputs, outputs in kanban.TRANSITIONS.values():
        guard = " & ".join(f"{count(place)}>0" for place in inputs)
        steps = [(place, "-1") for place in inputs] + [(place, "+1") for place in outputs]
        update = " & ".join(f"({p}'={p}{step})" for p, step in steps if not p.startswith("free"))
        commands.append(f"[] {guard} -> {rate} : {update};")
    variables = [f"{name} : [0..{tokens}] init 0;" for names in stored.values() for name in names]
    return _program(variables, commands, f'rewards "entering" {count("free1")}>0 : 1; endrewards')


def patrol_program(machines: int) -> str:
    """Return the polling system. The operator is `at` one machine, and is `busy` there or not."""
    variables = [f"at : [0..{machines - 1}] init 0;", "busy : [0..1] init 0;"]
    commands = []
    for k in range(machines):
        variables.append(f"jam{k} : [0..1] init 0;")
        advance = f"(at'={(k + 1) % machines})"
        commands += [
            f"[] jam{k}=0 -> {patrol.CLEAR_RATE / machines} : (jam{k}'=1);",
            f"[] at={k} & jam{k}=0 -> {patrol.WALK_RATE} : {advance};",
            f"[] at={k} & jam{k}=1 & busy=0 -> {patrol.WALK_RATE} : (busy'=1);",
            f"[] at={k} & busy=1 -> {patrol.CLEAR_RATE} : {advance} & (busy'=0) & (jam{k}'=0);",
        ]
    return _program(
        variables, commands, f'rewards "cleared" at=0 & busy=1 : {patrol.CLEAR_RATE}; endrewards'
    )


def plant_program(cells: int, *, counted: bool) -> str:
    """Return the plant of `models.scaling`.

    Each kind of unit has a number waiting, w, and a number in repair, r. If `counted`, a cell's two
    machines are one kind.
    """
    machines = {"m": 2} if counted else {"a": 1, "b": 1}
    units = {"c": (1, 480, 40, 3)}  # count, MTTF, MTTR, priority
    for c in range(cells):
        units[f"o{c}"] = 1, 96, 15, 2
        units |= {f"{name}{c}": (count, 72, 12, 1) for name, count in machines.items()}
    formulas = [f"formula busy = {'+'.join(f'r{u}' for u in units)};"]
    for level in (1, 2, 3):
        waiting = "+".join(f"w{u}" for u, (*_, priority) in units.items() if priority == level)
        formulas.append(f"formula waiting{level} = {waiting};")
    variables, commands = [], []
    for u, (count, mttf, mttr, _) in units.items():
        variables += [f"{kind}{u} : [0..{count}] init 0;" for kind in "wr"]
        up = f"({count}-w{u}-r{u})"
        commands.append(f"[] {up}>0 & busy<2 -> {up}/{mttf} : (r{u}'=r{u}+1);")
        commands.append(f"[] {up}>0 & busy=2 -> {up}/{mttf} : (w{u}'=w{u}+1);")
        commands.append(
            f"[] r{u}>0 & waiting1+waiting2+waiting3=0 -> r{u}/{mttr} : (r{u}'=r{u}-1);"
        )
        for v, (*_, level) in units.items():  # The crew that finishes u starts on v.
            if v != u or count > 1:
                no_higher = "".join(f" & waiting{higher}=0" for higher in range(level + 1, 4))
                handover = f" & (r{u}'=r{u}-1) & (r{v}'=r{v}+1)" * (v != u)
                rate = f"r{u}/{mttr}*w{v}/waiting{level}"
                commands.append(
                    f"[] r{u}>0 & w{v}>0{no_higher} -> {rate} : (w{v}'=w{v}-1){handover};"
                )
    working = " | ".join(
        f"(wo{c}+ro{c}=0 & {'+'.join(f'w{m}{c}+r{m}{c}' for m in machines)}<2)"
        for c in range(cells)
    )
    reward = f'rewards "up" wc+rc=0 & ({working}) : 1; endrewards'
    return _program(variables, commands, *formulas, reward)
