"""The ops of the `ai.capsc` domain. Each is a dataclass that reads and writes its ONNX node."""

from capsc.ir.ops.add import QAdd
from capsc.ir.ops.argmax import QArgMax
from capsc.ir.ops.base import Op, op_of
from capsc.ir.ops.broadcast import BroadcastOp, QBinary, QReduce
from capsc.ir.ops.capsules import AttentionRouting, DynamicRouting, Length, Squash
from capsc.ir.ops.cmsis_nn import CmsisAveragePool, CmsisSoftmax
from capsc.ir.ops.concat import QConcat
from capsc.ir.ops.conv import QConv
from capsc.ir.ops.conversions import ConversionOp, QLookUp, QNormalize, QToFloat
from capsc.ir.ops.copy import QCopy
from capsc.ir.ops.function import FloatOp, to_proto
from capsc.ir.ops.integer import IntegerOp, RequantizingOp
from capsc.ir.ops.loop import FloatLoop, QLoop
from capsc.ir.ops.nest import QNest
from capsc.ir.ops.pool import PoolOp, QAveragePool, QMaxPool
from capsc.ir.ops.ports import LookUpInput, PortOp, ReadInput, WriteOutput
from capsc.ir.ops.recurrence import Recurrence
from capsc.ir.ops.recurrent import QRecurrent
from capsc.ir.ops.requantize import QRequantize
from capsc.ir.ops.resample import QResample
from capsc.ir.ops.routing import QRouting
from capsc.ir.ops.running import QRunningAveragePool, QRunningMaxPool, RunningPoolOp
from capsc.ir.ops.select import QSelect
from capsc.ir.ops.softmax import QSoftmax
from capsc.ir.ops.squash import QLength, QSquash
from capsc.ir.ops.state import QPushState, QReadState, QStateFilter, QWriteState, StateUpdate
from capsc.ir.ops.table import QCurve, QTable
from capsc.ir.ops.window import WindowOp

__all__ = [
    "AttentionRouting",
    "BroadcastOp",
    "CmsisAveragePool",
    "CmsisSoftmax",
    "ConversionOp",
    "DynamicRouting",
    "FloatLoop",
    "FloatOp",
    "IntegerOp",
    "Length",
    "LookUpInput",
    "Op",
    "PoolOp",
    "PortOp",
    "QAdd",
    "QArgMax",
    "QAveragePool",
    "QBinary",
    "QConcat",
    "QConv",
    "QCopy",
    "QCurve",
    "QLength",
    "QLookUp",
    "QLoop",
    "QMaxPool",
    "QNest",
    "QNormalize",
    "QPushState",
    "QReadState",
    "QRecurrent",
    "QReduce",
    "QRequantize",
    "QResample",
    "QRouting",
    "QRunningAveragePool",
    "QRunningMaxPool",
    "QSelect",
    "QSoftmax",
    "QSquash",
    "QStateFilter",
    "QTable",
    "QToFloat",
    "QWriteState",
    "ReadInput",
    "Recurrence",
    "RequantizingOp",
    "RunningPoolOp",
    "Squash",
    "StateUpdate",
    "WindowOp",
    "WriteOutput",
    "op_of",
    "to_proto",
]
