"""Where the report meets each item of the TARGET statement. The numbers are the statement's; the words are ours."""

from collections.abc import Mapping, Sequence

from dr_engine.conventions.errors import listing
from dr_engine.results.readable import Section

CITATION = "Cashin AG, Hansford HJ, Hernán MA, et al. The TARGET statement. JAMA 2025. doi:10.1001/jama.2025.13350."
_PROTOCOL = "protocol"
# Each item's number; what we give towards it; the parts of the page that do; and what is left to the authors.
_ITEMS: tuple[tuple[str, str, tuple[str, ...], str], ...] = (
    ("1a", "", (), "Say in the abstract what design and data you used."),
    ("1b", "", (), "Put the gist of section 2 in the abstract."),
    ("1c", "The main answer", ("answer",), "Carry it into the abstract."),
    ("2", "", (), "Say what was known before."),
    ("3", "The question", ("answer",), ""),
    ("4", "", (), "Say why this design, and why these data."),
    (
        "5",
        "The tables, and their sizes",
        ("sources",),
        "Say who collected them, where, when, and how they were linked.",
    ),
    ("6a, 7a", "Who could enter", (_PROTOCOL, "codes"), ""),
    ("6b, 7b", "What is compared", (_PROTOCOL, "codes"), "Add doses, if they matter."),
    ("6c, 7c", "How people come to a strategy", (_PROTOCOL,), ""),
    ("6d, 7d", "Time zero, and the ways in which follow-up ends", (_PROTOCOL,), ""),
    ("6e, 7e", "The event", (_PROTOCOL, "codes"), "Cite any validation of its codes."),
    ("6f, 7f", "The effect that is estimated", (_PROTOCOL,), ""),
    ("6g, 7g.i", "What must be assumed", (_PROTOCOL,), "Argue that it holds here."),
    ("7g.ii", "The covariates", ("variables",), "Say why you chose them."),
    ("6h, 7h.i", "The estimator, its models and any missing values", (_PROTOCOL, "missing", "methods"), ""),
    ("7h.ii", "What the variants change", ("changes",), "Say which were planned."),
    ("8", "The flow of people", ("flow",), ""),
    ("9", "The groups at time zero", ("baseline",), ""),
    ("10", "Time followed, and why it ended", ("flow", "follow_up"), ""),
    ("11", "Missing values", ("missing",), ""),
    ("12", "Events and curves", ("follow_up", "curves"), ""),
    ("13", "The estimates, with their intervals", ("estimates",), ""),
    ("14", "The other analyses", ("comparison",), ""),
    ("15", "", (), "Say what the answer means."),
    ("16", "The warnings", ("warnings",), "Weigh them, and each way in which the emulation falls short of the trial."),
    ("17", "", (), "Name the ethics approval."),
    ("18", "", (), "Say whether the protocol was registered, and where."),
    ("19", "The file that gives this report", ("file",), "Say how others can get the data."),
    ("20", "", (), "Name the funders."),
    ("21", "", (), "Declare your interests."),
)


def checklist_table(places: Mapping[str, Sequence[str]], *, is_a_trial: bool) -> Section:
    """`places` has what each part of this page is called. An item whose part is not here falls to the authors."""
    rows = []
    for number, gives, parts, left in _ITEMS:
        where = listing(dict.fromkeys(name for part in parts for name in places.get(part, ())), 4)
        is_met = bool(parts and places.get(parts[0]))
        if parts and not is_met:
            left = f"{gives}: not on this page, so supply it or say why there is none."
        elif _PROTOCOL in parts and not is_a_trial:
            left = f"State the trial's. {left}".strip()
        rows.append([number, f"{gives}: {where}" if is_met else "", left])
    return Section("The TARGET items", ["Item", "On this page", "Left to the authors"], rows, 3)
