"""Where a figure looks at a fit: lines along each regressor."""

import attrs
import numpy as np

from npivkit.kernel.arrays import Array
from npivkit.procedures import bands
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.grid import remoteness
from npivkit.questions.shared.reference import relative_to
from npivkit.questions.shared.targets import curve_targets

SLICE_POINTS = 100


@attrs.frozen(eq=False)
class Line:
    """Points along one regressor, with any others that the target depends on held fixed."""

    points: Array
    note: str | None = None


@attrs.frozen(eq=False)
class View:
    """A row of the figure: a target seen along one regressor. Its first line is the central one."""

    target: Target
    position: int  # of that regressor among the target's
    lines: list[Line]

    @property
    def axis(self) -> int:
        return self.target.axes[self.position]

    def lines_for(self, target: Target) -> list[Line]:
        """A band closes at a reference, so the lines that pass it gain a point there."""
        if target.reference is None:
            return self.lines
        return [
            _through(line, self.position, target.reference[self.position]) for line in self.lines
        ]


def views_of(fit: Estimate, reference: Array | None = None) -> list[View]:
    """`reference` has a value for each smooth regressor."""
    targets = [relative_to(target, reference) for target in curve_targets(fit)]
    return [View(t, j, _lines(fit, t, j)) for t in targets for j in range(len(t.axes))]


def _through(line: Line, position: int, value: float) -> Line:
    along = line.points[:, position]
    if value in along or not along[0] < value < along[-1]:
        return line
    point = line.points[0].copy()
    point[position] = value
    return Line(np.insert(line.points, np.searchsorted(along, value), point, axis=0), line.note)


def _lines(fit: Estimate, target: Target, position: int) -> list[Line]:
    grid = bands.grid_for(fit, target)
    if len(target.axes) == 1:
        return [Line(np.sort(grid, axis=0))]
    variables = [fit.sample.smooth[axis] for axis in target.axes]
    others = [j for j in range(len(variables)) if j != position]
    lines, along = [], grid[:, position]
    for share in (0.5, 0.15, 0.85) if len(others) == 1 else (0.5,):
        held = [variable.quantile(share) for variable in variables]
        points = np.tile(held, (SLICE_POINTS, 1))
        points[:, position] = np.linspace(along.min(), along.max(), SLICE_POINTS)
        if target.component is None:
            distance = remoteness(points, fit.sample, fit.system.levels[-1])
            near = np.flatnonzero(distance <= max(1.0, np.quantile(distance, 0.1)))
            points = points[near[0] : near[-1] + 1]
        lines.append(
            Line(points, ", ".join(f"{variables[j].name} = {held[j]:.3g}" for j in others))
        )
    return lines
