"""All that one command found, for the text, the JSON, the plots and the page."""

from dataclasses import dataclass

from gprisk.caveats import Caveat
from gprisk.risk import RiskCurve
from gprisk.study.commands.assess import Assessment
from gprisk.study.commands.sensitivity import Drivers
from gprisk.study.config.keys.schema import CurveSection


@dataclass(frozen=True)
class Findings:
    """A command's assessment, with any risk curve and sensitivity analyses."""

    assessment: Assessment
    curve: RiskCurve | None = None
    drivers: Drivers | None = None
    curve_section: CurveSection | None = None  # if the command line has changed the study file's

    @property
    def asked(self) -> CurveSection:
        """The levels that are asked of the curve, and their confidence."""
        return self.curve_section or self.assessment.study.file.curve()

    @property
    def curve_unit(self) -> str:
        return self.assessment.study.file.unit_of(self.asked.along)

    @property
    def event(self) -> str:
        """The words for what a risk is the probability of."""
        study = self.assessment.study
        broken = "a spec" if study.file.system_text is None else "the system"
        return f"breaking {broken}" + " at any corner" * (len(study.corners or ()) > 1)

    @property
    def warnings(self) -> list[Caveat]:
        parts = self.assessment, self.curve, self.drivers
        return list(dict.fromkeys(text for part in parts if part for text in part.warnings))
