"""A given course, with nothing to decide."""

from epiplan.model.control import Fixed
from epiplan.policies.kind import PolicyKind

KIND = PolicyKind("As given", {}, lambda table, control: Fixed())
