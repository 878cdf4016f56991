from cpomdp_ilp import domains
from cpomdp_ilp._util.jit import warm_up
from cpomdp_ilp.build import ILP, build_ilp
from cpomdp_ilp.errors import *
from cpomdp_ilp.model.constraints import ChanceConstraint, PenaltyConstraint
from cpomdp_ilp.model.evaluate import Evaluation, evaluate
from cpomdp_ilp.model.policy import Policy
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.solve import solve
