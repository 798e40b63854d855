"""What other stores do and SeaweedFS does not, and a fault at each request of a commit."""

import copy
import gzip
import io
import secrets
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest
from test_s3 import in_order, parts_of, some_lines

import cdcnet

from bucket import URL, Bucket, Refusal

OLD, NEW, OTHER = (some_lines(40, seed) for seed in range(3))
D = f"{URL}d/"


@pytest.fixture
def bucket(monkeypatch):
    monkeypatch.setattr("boto3.Session.client", lambda *_, **__: imitation)
    monkeypatch.setenv("AWS_IMITATION", secrets.token_hex())  # New settings get a new client.
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "2")
    imitation = Bucket()
    for name, lines in {"old": OLD, "new": NEW, "other": OTHER}.items():
        Path(f"{name}.txt").write_bytes(b"".join(lines))
    return imitation


def read(source, **flags):
    cdcnet.sort(source, output := io.BytesIO(), **flags)
    return output.getvalue()


def before_write(bucket, number, action):
    """Returns a list that has an item once the action has run."""
    writes, done = count(), []

    def serve(operation, key, carry_out):
        is_write = operation.startswith(("Put", "Delete", "Complete"))
        if is_write and next(writes) == number:
            done.append(True)
            bucket.serve = lambda operation, key, carry_out: carry_out()
            action()
        return carry_out()

    bucket.serve = serve
    return done


def each_write(bucket):
    """Yields the number of each of a command's writes, with the bucket as it is now."""
    objects = copy.deepcopy(bucket.objects)
    for number in count():
        bucket.objects = copy.deepcopy(objects)
        yield number


@pytest.mark.parametrize("source", [D, "new.txt"], ids=["over its input", "over another"])
@pytest.mark.parametrize("answer", [{"ETag": '"repeated"'}, {}], ids=["with an ETag", "empty"])
def test_nothing_old_goes_on_the_word_of_a_complete(bucket, source, answer):
    cdcnet.sort("old.txt", D, parts=3)
    before = bucket.under("d/")

    def serve(operation, key, carry_out):
        return answer if operation.startswith("Complete") and "00001" in key else carry_out()

    bucket.serve = serve
    with pytest.raises(cdcnet.JobError):
        cdcnet.shuffle(source, D, parts=2)
    assert bucket.under("d/") == before and not bucket.uploads


@pytest.mark.parametrize("before", [{}, {"o.txt": b"old\n"}], ids=["new", "replaced"])
@pytest.mark.parametrize("answer", [{"ETag": '"repeated"'}, {}], ids=["with an ETag", "empty"])
def test_an_object_that_has_not_appeared_is_an_error(bucket, before, answer):
    for key, data in before.items():
        bucket.put(key, data)
    bucket.serve = lambda operation, _, go: answer if operation.startswith("Complete") else go()
    with pytest.raises(cdcnet.JobError):
        cdcnet.sort("new.txt", f"{URL}o.txt")
    assert bucket.under("") == before and not bucket.uploads


@pytest.mark.parametrize("is_carried_out", [False, True])
def test_a_complete_with_an_empty_answer_is_tried_again(bucket, is_carried_out):
    def serve(operation, key, carry_out):
        if not operation.startswith("Complete"):
            return carry_out()
        bucket.serve = lambda operation, key, carry_out: carry_out()
        if is_carried_out:
            carry_out()
        return {}

    bucket.serve, bucket.repeats_answers = serve, False
    cdcnet.sort("new.txt", f"{URL}o.txt")
    assert bucket.under("") == {"o.txt": in_order(NEW)}


@pytest.mark.parametrize("parts", [1, 2, 3, 5])
def test_a_journal_that_finds_its_empty_prefix_filled_hides_and_replaces_nothing(bucket, parts):
    seen = []

    def serve(operation, key, carry_out):
        if operation != "PutObject":
            return carry_out()
        bucket.serve = lambda operation, key, carry_out: carry_out()
        cdcnet.sort("other.txt", D, parts=3)
        answer = carry_out()
        seen.append(read(D))
        return answer

    bucket.serve = serve
    with pytest.raises(cdcnet.JobError, match="changed during the job"):
        cdcnet.sort("new.txt", D, parts=parts)
    assert seen == [in_order(OTHER)] == [read(D)] and not bucket.uploads
    assert "_SUCCESS" in bucket.under("d/") and "_REPLACING" not in bucket.under("d/")


@pytest.mark.parametrize("is_new", [True, False], ids=["a new prefix", "an earlier output"])
def test_a_second_command_may_come_at_any_moment(bucket, is_new):
    if not is_new:
        cdcnet.sort("old.txt", D, parts=3)
    succeeded = []

    def write(lines, name, parts):
        with suppress(cdcnet.JobError):
            cdcnet.sort(name, D, parts=parts)
            succeeded.append(in_order(lines))

    for number in each_write(bucket):
        succeeded.clear()
        has_come = before_write(bucket, number, lambda: write(OTHER, "other.txt", 2))
        write(NEW, "new.txt", 4)
        assert parts_of(bucket.under("d/")) in succeeded and not bucket.uploads
        if not has_come:
            break
    assert number > 5


@pytest.mark.parametrize("ending", ["kill -9", "Ctrl-C"])
@pytest.mark.parametrize("source", [D, "new.txt"], ids=["over its input", "over another"])
def test_a_command_may_end_at_any_moment(bucket, source, ending):
    cdcnet.sort("old.txt", D, parts=3)
    new, left = in_order(OLD if source == D else NEW), []

    def end():
        left.append(copy.deepcopy(bucket.objects))
        raise KeyboardInterrupt

    for number in each_write(bucket):
        has_ended = before_write(bucket, number, end)
        with suppress(KeyboardInterrupt):
            cdcnet.sort(source, D, parts=2)
        if not has_ended:
            break
        if ending == "kill -9":
            bucket.objects = left[-1]
        else:
            assert parts_of(bucket.under("d/")) in (in_order(OLD), new)
        assert read(D) in (in_order(OLD), new)
        cdcnet.sort(source, D, parts=2)
        assert parts_of(bucket.under("d/")) == new
    assert number > 5


def test_a_listing_that_a_commit_overtakes_is_not_read(bucket):
    cdcnet.sort("old.txt", D, parts=3)
    old = copy.deepcopy(bucket.objects)
    halfway = []
    before_write(bucket, 5, lambda: halfway.append(copy.deepcopy(bucket.objects)))
    cdcnet.sort("new.txt", D, parts=3)

    def serve(operation, key, carry_out):
        answer = carry_out()
        if operation.startswith("List"):
            bucket.objects = halfway[0]
        return answer

    bucket.objects, bucket.page, bucket.serve = old, 2, serve
    with pytest.raises(cdcnet.JobError, match="changed during the job"):
        read(D)


@pytest.mark.parametrize("name", ["o.txt", "o.txt.gz", "o.csv"])
def test_a_store_may_want_parts_of_one_size(bucket, name):
    bucket.wants_equal_parts, lines = True, some_lines(17 * 1024, width=1024)
    if name == "o.csv":  # Its header is an item of its own.
        lines = [b"n\n", *(b"%07d%s\n" % (n, b"x" * 1001) for n in range(25_001))]
    Path(source := name.removesuffix(".gz")).write_bytes(b"".join(lines))
    cdcnet.sort(source, URL + name)
    data = bucket.objects[name].data
    expected = b"".join(lines) if name == "o.csv" else in_order(lines)
    assert (gzip.decompress(data) if name.endswith("gz") else data) == expected


@pytest.mark.parametrize("conditions", ["ignored", "refused"])
def test_a_store_need_not_know_conditional_writes(bucket, conditions):
    bucket.conditions = conditions
    for name in ("old.txt", "new.txt"):
        cdcnet.sort(name, D, parts=2)
    assert parts_of(bucket.under("d/")) == in_order(NEW)


def test_an_empty_object_may_mark_a_folder(bucket):
    for key in ("sales.csv", "sales.csv/2027"):
        bucket.put(key, b"")
    bucket.put("sales.csv/2027/a.csv", b"n\n2\n1\n")
    output = bucket.put("out.csv", b"n\n9\n")
    for source in ("sales.csv", "sales.csv/", "sales.csv/2027"):
        cdcnet.sort(URL + source, output)
        assert bucket.objects["out.csv"].data == b"n\n1\n2\n"


def test_also_that_of_an_output(bucket):
    cdcnet.sort("old.txt", D)
    cdcnet.sort("new.txt", bucket.put("d", b""))
    assert parts_of(bucket.under("d/")) == in_order(NEW) and bucket.objects["d"].data == b""


def test_a_directory_bucket_lists_in_no_order(bucket):
    bucket.is_directory, bucket.page = True, 3
    cdcnet.shuffle("old.txt", D, parts=7, seed=1)
    cdcnet.shuffle("old.txt", "local.txt", seed=1)
    for source, output in ((D, D), ("local.txt", "local.txt")):
        cdcnet.shuffle(source, output, seed=2)
    assert parts_of(bucket.under("d/")) == Path("local.txt").read_bytes()

    def lose_the_answer(operation, key, carry_out):
        answer = carry_out()
        if operation.startswith("Create"):
            bucket.serve = lambda operation, key, carry_out: carry_out()
            raise Refusal(500, "InternalError")
        return answer

    bucket.serve = lose_the_answer
    cdcnet.sort("new.txt", f"{URL}deep/o.txt")
    assert not bucket.uploads


@pytest.mark.parametrize("scheme", ["s3a", "s3n"])
def test_hadoops_names_work(bucket, scheme):
    cdcnet.sort("old.txt", url := D.replace("s3", scheme))
    assert read([url, url]) == in_order(OLD * 2) and "d/_SUCCESS" in bucket.objects


@pytest.mark.parametrize("key", ["o.txt", "d/part-00000"])
def test_what_replaces_an_object_has_its_key_and_its_acl(bucket, key):
    everyone = 'uri="http://acs.amazonaws.com/groups/global/AllUsers"'
    protection = {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": "own", "GrantRead": everyone}
    bucket.put("d/_SUCCESS", b"")
    bucket.put(key, b"old\n", **protection)
    cdcnet.sort("new.txt", URL + key.removesuffix("part-00000"))
    (made,) = (one for one in bucket.objects.values() if one.data == in_order(NEW))
    assert protection.items() <= made.arguments.items()


def test_a_user_who_may_only_write_replaces_an_object(bucket):
    def serve(operation, key, carry_out):
        if operation.startswith(("Head", "Get", "List")):
            raise Refusal(403, "403" if operation.startswith("Head") else "AccessDenied")
        return carry_out()

    bucket.serve = serve
    cdcnet.sort("new.txt", bucket.put("o.txt", b"old\n"))
    assert bucket.under("") == {"o.txt": in_order(NEW)}
