"""The errors and the warning that flowbo raises."""


class FlowboError(Exception):
    """The base of every error of flowbo's own."""


class PipelineError(FlowboError, ValueError):
    """The nodes, parameters or inputs do not make a pipeline that can be tuned."""


class UsageError(FlowboError, ValueError):
    """A call was given an argument that it cannot use. Nothing was changed."""


class StorageError(FlowboError):
    """The study's folder cannot be read or written."""


class StageError(FlowboError):
    """A stage failed in a way that the study cannot work around."""


class FlowboWarning(UserWarning):
    """The pipeline is valid, but probably not what was meant."""
