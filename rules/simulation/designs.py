"""The paper compares five designs: PROP with adaptive or fixed allocation, and three that are based on dose."""

from enum import StrEnum

from rules.protocol import Protocol


class Design(StrEnum):
    PROP_RAR = "prop-rar"
    PROP_FIXED = "prop-fixed"
    DICE_RAR = "dice-rar"
    DICE_FIXED = "dice-fixed"
    DICE_MAGILE = "dice-magile"

    @classmethod
    def of(cls, protocol: Protocol) -> "Design":
        """The design that the protocol itself describes."""
        return cls.PROP_RAR if protocol.enrolment.allocation == "adaptive" else cls.PROP_FIXED

    @property
    def fits_pkpd(self) -> bool:
        return self in (Design.PROP_RAR, Design.PROP_FIXED)

    def applied_to(self, protocol: Protocol) -> Protocol:
        """The protocol as this design runs it. Quadrature stands in for NUTS, which estimates the same posterior."""
        adaptive = self in (Design.PROP_RAR, Design.DICE_RAR)
        changes: dict[str, object] = {"allocation": "adaptive" if adaptive else "fixed"}
        if self is Design.DICE_MAGILE:
            changes["max_added_arms"] = 0
        enrolment = protocol.enrolment.model_copy(update=changes)
        return protocol.model_copy(update={"enrolment": enrolment, "engine": "quadrature"})

    def notes(self, protocol: Protocol) -> list[str]:
        """Where a simulation of this design departs from the protocol, or from the paper."""
        notes, run = [], self.applied_to(protocol).enrolment
        if not self.fits_pkpd:
            notes.append(f"{self} is a reconstruction: the paper gives neither its toxicity model nor its priors.")
        if not self.fits_pkpd and protocol.efficacy.has_competing_risks:
            notes.append(f"{self} keeps its own Weibull model: it has no competing risks and no assigned analysis.")
        if run.allocation != protocol.enrolment.allocation:
            notes.append(f"{self} uses {run.allocation} allocation in place of the protocol's.")
        if run.max_added_arms != protocol.enrolment.max_added_arms:
            notes.append(f"{self} cannot add an arm, although the protocol allows it.")
        if self.fits_pkpd and protocol.engine != "quadrature":
            notes.append("The protocol's engine is NUTS, but the simulation computes each posterior by quadrature.")
        return notes
