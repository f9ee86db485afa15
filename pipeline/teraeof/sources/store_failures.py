"""Telling what the failure of a request to an object store or a web server means.

Each store's library has errors of its own, and fsspec wraps only some. They are recognised here by
their HTTP status, the name of their class and their words, so that none of them need be imported.
"""

import re
from collections.abc import Iterator
from typing import Literal

# "absent" is the answer "not found". "denied" is a refusal that lasts until somebody grants access.
# "expired" credentials are renewed for the next run, and an "outage" passes by itself.
Failure = Literal["absent", "denied", "expired", "outage"]

_EXPIRED = re.compile(
    r"Expired ?Token|Token ?Expired|TokenRefreshRequired|(has|is|token) expired"
    r"|not valid in the specified time frame"  # of Azure's shared access signatures
    r"|Invalid Credentials, 401",  # of Google's access tokens
    re.IGNORECASE,
)
_DENIED = re.compile(r"AccessDenied|Forbidden|Authorization\w*Fail|AuthenticationFailed")
# The classes of Python, aiohttp, botocore, Azure and requests for a connection that fails.
_OUTAGE_CLASSES = re.compile(
    r"Connection|Timeout|gaierror|ClientPayload|IncompleteRead|ResponseStreaming"
    r"|ServiceRe(quest|sponse)Error|ProxyError|TransportError"
)
_TRY_LATER_STATUSES = (408, 429)  # a timeout, and too many requests
_DENIED_STATUSES = (401, 403)
_VAGUE_S3_CODES = ("400", "403")  # an answer to HEAD has no body, and so only its status as a code


def classify(error: BaseException) -> Failure | None:
    """Return what kind of failure an error is, or None if it is none of these, such as damage."""
    chain = list(_causes(error))
    statuses = {_http_status(one) or 0 for one in chain}
    classes = " ".join(base.__name__ for one in chain for base in type(one).__mro__)
    words = " ".join(map(str, chain))

    # "Not found" comes last, since fsspec reports any failure to describe a web page as that.
    if _EXPIRED.search(words):
        return "expired"
    if max(statuses) >= 500 or statuses.intersection(_TRY_LATER_STATUSES):
        return "outage"
    if statuses.intersection(_DENIED_STATUSES) or "PermissionError" in classes:
        return "denied"
    if _OUTAGE_CLASSES.search(classes):
        return "outage"
    if "FileNotFoundError" in classes or "NotADirectoryError" in classes:
        return "absent"
    return "denied" if _DENIED.search(words) else None


def may_stand_for_absence(error: BaseException) -> bool:
    """Return whether an error is the plain denial that S3 also gives for an absent object.

    It does so to those who may not list the bucket. Other denials, as of an object that has been
    archived, have codes of their own.
    """
    codes = {_s3_code(one) for one in _causes(error)} - {None}
    return classify(error) == "denied" and codes <= {"AccessDenied", "403"}


def is_unexplained(error: BaseException) -> bool:
    """Return whether S3 has refused a request without a reason, as it does for HEAD."""
    return any(_s3_code(one) in _VAGUE_S3_CODES for one in _causes(error))


def is_request_at_fault(error: BaseException) -> bool:
    """Return whether a server has answered that the same request will never do."""
    status = _http_status(error) or 0
    return 400 <= status < 500 and status not in _TRY_LATER_STATUSES


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error, the error that it was raised from, and so on."""
    while error is not None:
        yield error
        error = error.__cause__


def _http_status(error: BaseException) -> int | None:
    """Return the HTTP status that an error carries, if any."""
    for name in ("status", "status_code", "code"):  # of aiohttp, Azure and gcsfs
        status = getattr(error, name, None)
        if isinstance(status, int):
            return status

    response = getattr(error, "response", None)
    if isinstance(response, dict):  # of botocore
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return None


def _s3_code(error: BaseException) -> str | None:
    """Return S3's name for a failure, such as "AccessDenied", or None for any other error."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        return response.get("Error", {}).get("Code")
    return None
