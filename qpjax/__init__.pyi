from . import design as design
from . import plot as plot
from . import published as published
from . import shapes as shapes
from ._accuracy.resolution import Resolution as Resolution
from ._io.problem_file.problem import load as load
from ._io.stored.design import load_design as load_design
from ._io.stored.design import save_design as save_design
from ._io.stored.sweep import save_sweep as save_sweep
from ._io.surfaces.polygons import save_polygons as save_polygons
from ._problem.anisotropic import Anisotropic as Anisotropic
from ._problem.errors import AccuracyError as AccuracyError
from ._problem.inclusion import Inclusion as Inclusion
from ._problem.material import Material as Material
from ._problem.photocurrent import photocurrent as photocurrent
from ._problem.profile import Profile as Profile
from ._problem.stack import Stack as Stack
from ._problem.surface import Surface as Surface
from ._problem.wave import PlaneWave as PlaneWave
from ._solution.matrix import scattering_matrix as scattering_matrix
from ._solution.resonances import follow_resonance as follow_resonance
from ._solution.resonances import resonances as resonances
from ._solution.solution import Solution as Solution
from ._solution.solve import choose_resolution as choose_resolution
from ._solution.solve import solve as solve
from ._sweep.run import sweep as sweep

__version__: str
