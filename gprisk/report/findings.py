"""All that one command found, for the text, the JSON, the plots and the page."""

from dataclasses import dataclass

from gprisk.caveats import Caveat
from gprisk.risk import RiskCurve
from gprisk.study.commands.assess import Assessment
from gprisk.study.commands.sensitivity import Drivers


@dataclass(frozen=True)
class Findings:
    """A command's assessment, with any risk curve and sensitivity analyses."""

    assessment: Assessment
    curve: RiskCurve | None = None
    drivers: Drivers | None = None

    @property
    def warnings(self) -> list[Caveat]:
        parts = self.assessment, self.curve, self.drivers
        return list(dict.fromkeys(text for part in parts if part for text in part.warnings))
