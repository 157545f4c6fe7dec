"""Object storage, stores that fail, full disks, secrets and missing chunks."""

import json
import logging
import resource
import subprocess
import traceback
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import dask.config
import numpy as np
import psutil
import pytest
from cluster_rig import (
    ENVIRONMENT_KEY,
    FLAGS,
    JOB,
    OPTION_KEY,
    assert_no_secret,
    assert_one_line,
    contents,
    ended,
    info,
    run_here,
)
from distributed import get_task_stream
from hypothesis import given
from hypothesis import strategies as st
from matrices import power_law, store_dense
from oracle import assert_same_factors

import dask_schatten as ds
from dask_schatten._base.errors import InputError, MissingPathError, StorageError
from dask_schatten._passes import layout
from dask_schatten._storage import retry
from dask_schatten._storage.location import Location


def printed(error):
    return "".join(traceback.format_exception(error))


@pytest.mark.parametrize("way", ["environment", "options"])
def test_input_output_and_passes_on_s3(rig, s3, bucket, undisturbed, small_tasks, monkeypatch, caplog, way):
    monkeypatch.setattr(layout, "_PANEL_BYTES", 2**16)  # so that panels go through the work folder too
    caplog.set_level(logging.INFO)
    options, stored = s3.options if way == "options" else None, {}

    def look(stage, done, total):
        if stage == "writing Y" and not stored:
            requests.extend(s3.take_requests())
            stored.update(s3.fs.cat(s3.fs.find(bucket)))

    requests = []
    with get_task_stream(rig.client) as stream:
        result = ds.low_rank(
            f"{bucket}/A.zarr",
            **JOB,
            out=f"{bucket}/out.zarr",
            client=rig.client,
            storage_options=options,
            progress=look,
        )
    assert_same_factors(result, undisturbed)
    assert {key for key, *_ in requests} == {OPTION_KEY if options else ENVIRONMENT_KEY}
    assert any("/passes-" in name for name in stored) and any("/scratch/" in name for name in stored)
    assert not s3.fs.find(f"{bucket}/out.zarr.partial")
    shown = result, result._repr_html_(), result.path, result.Y.dask, stream.data
    assert_no_secret(stored, s3.fs.cat(s3.fs.find(bucket)), rig.logs(), caplog.text, *shown)


def test_the_command_on_s3(rig, processes, s3, bucket, undisturbed):
    command = processes.command(
        *("approximate", f"{bucket}/A.zarr", f"{bucket}/out.zarr", *FLAGS, "--scheduler", rig.address),
        environment={"DASK_SCHATTEN_STORAGE_OPTIONS": json.dumps(s3.options)},
    )
    code, out, err = ended(command)
    assert (code, err) == (0, "") and {key for key, *_ in s3.take_requests()} == {OPTION_KEY}
    assert_no_secret(out)
    assert_same_factors(ds.open_result(f"{bucket}/out.zarr"), undisturbed)


@pytest.mark.parametrize("fault", [{}, {"status": 503, "code": "ServiceUnavailable"}], ids=["409", "503"])
def test_a_store_that_fails_now_and_then(rig, s3, bucket, undisturbed, small_tasks, fault):
    s3.fail(r"A.zarr/c/[14]/|/Y/c/|\.npz|job.json|status.json|/Z/c/|list-type", times=1, **fault)
    result = ds.low_rank(f"{bucket}/A.zarr", **JOB, out=f"{bucket}/out.zarr", client=rig.client)
    assert_same_factors(result, undisturbed)
    s3.heal()
    assert {method for _, outcome, method, _ in s3.take_requests() if outcome == "fault"} >= {
        "GET",
        "PUT",
        "DELETE",
    }
    assert not s3.fs.find(f"{bucket}/out.zarr.partial")


def test_waits_double_up_to_a_minute(monkeypatch):
    waits = []
    monkeypatch.setattr(
        retry, "time", type("Clock", (), {"sleep": waits.append, "monotonic": lambda: sum(waits)})
    )

    def fail():
        raise ConnectionResetError("reset")

    with (
        dask.config.set(
            {"schatten.retries": 8, "schatten.retry-delay": "1s", "schatten.retry-timeout": "1h"}
        ),
        pytest.raises(StorageError, match="in 9 tries: reset"),
    ):
        retry.with_retries(fail, "read", Location.of("A"))
    np.testing.assert_allclose(waits, [1, 2, 4, 8, 16, 32, 60, 60], rtol=0.25)
    with (
        dask.config.set({"schatten.retries": 99, "schatten.retry-delay": "1 minute"}),
        pytest.raises(StorageError, match="in [34] tries"),
    ):
        retry.with_retries(fail, "read", Location.of("A"))
    with (
        dask.config.set({"schatten.retries": "many"}),
        pytest.raises(InputError, match="schatten.retries is"),
    ):
        retry.with_retries(fail, "read", Location.of("A"))


@pytest.mark.parametrize(
    "pattern", ["GET .*A.zarr/c/4/", r"PUT .*/2-.*\.npz", "PUT .*/Y/c/", "PUT .*result/Z/c"]
)
@pytest.mark.usefixtures("earlier")
def test_a_store_that_fails_for_good_leaves_the_earlier_result(rig, s3, bucket, undisturbed, pattern, caplog):
    A, out = f"{bucket}/A.zarr", f"{bucket}/out.zarr"
    before = s3.fs.cat(s3.fs.find(out))
    options = {"out": out, "overwrite": True, "client": rig.client, "storage_options": s3.options}
    s3.fail(pattern)
    with pytest.raises(
        StorageError, match=r"could not (read|write) s3://.* in 4 tries: .*Injected fault"
    ) as caught:
        ds.low_rank(A, **JOB, **options)
    s3.heal()
    assert s3.fs.cat(s3.fs.find(out)) == before
    assert_no_secret(printed(caught.value), rig.logs(), caplog.text, s3.fs.cat(s3.fs.find(bucket)))
    assert_same_factors(ds.low_rank(A, **JOB, **options, resume=True), undisturbed)


@pytest.mark.parametrize(
    ("pattern", "after"),
    [
        ("PUT .*result.previous/Y/c", 0),
        ("PUT .*out.zarr/zarr.json", 0),
        ("DELETE .*out.zarr/", 1),
        ("PUT .*out.zarr/Y/c", 0),
        ("PUT .*out.zarr/zarr.json", 1),
    ],
    ids=["setting aside", "first mark", "clearing", "copying", "last mark"],
)
def test_the_earlier_result_is_intact_however_publication_fails(
    s3, bucket, A, earlier, undisturbed, pattern, after
):
    out = f"{bucket}/out.zarr"
    s3.fail(pattern, after=after)
    with pytest.raises(StorageError, match="Injected fault"):
        ds.low_rank(A, **JOB, out=out, overwrite=True)
    s3.heal()
    assert_same_factors(ds.open_result(out), earlier)
    assert_same_factors(ds.low_rank(A, **JOB, out=out, overwrite=True, resume=True), undisturbed)
    assert not s3.fs.find(f"{out}.partial")


def test_threads_share_one_client(s3, bucket):
    """Making one takes as long as several requests."""
    here = Location.of(f"{bucket}/A.zarr")
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(here.store).result().fs is (here / "c").store(writable=True).fs
    assert Location.of(here.url, {"key": "other", "secret": "other"}).store().fs is not here.store().fs


def test_a_missing_bucket(s3, A):
    with pytest.raises(MissingPathError, match="no Zarr array or group at s3://absent/A.zarr"):
        ds.low_rank("s3://absent/A.zarr", 5)
    with pytest.raises(StorageError, match=r"write s3://absent/\S*: .*create the bucket"):
        ds.low_rank(A, 5, out="s3://absent/out.zarr")
    assert not s3.fs.exists("absent")


def test_wrong_credentials(s3, bucket, A, processes):
    wrong = {"key": "DUMMYWRONGKEY", "secret": "dummy-wrong-secret"}
    calls = [
        lambda **options: ds.low_rank(f"{bucket}/A.zarr", 5, **options),
        lambda **options: ds.low_rank(A, 5, out=f"{bucket}/out.zarr", **options),
        lambda **options: ds.open_result(f"{bucket}/out.zarr", **options),
    ]
    for call in calls:
        with pytest.raises(StorageError, match=r"s3://\S*: .*check the credentials") as caught:
            call(storage_options=s3.options | wrong)
        assert_no_secret(printed(caught.value), secrets=wrong.values())
    command = processes.command("info", f"{bucket}/A.zarr", environment={"AWS_ACCESS_KEY_ID": wrong["key"]})
    assert_one_line(outcome := ended(command), 1, "check the credentials")
    assert_no_secret(outcome, secrets=wrong.values())


@pytest.mark.parametrize(
    "url",
    [
        "s3://user:hunter/2222@bucket/A.zarr",
        "http://user:hunter2222@{host}/bucket/A.zarr",
        "http://hunter2222@{host}/bucket/A.csv",
        "http://{host}/bucket/A.zarr?signature=hunter2222",
        "unknown://user:hunter2222@bucket/A.zarr",
    ],
)
def test_a_secret_in_a_url_is_never_shown(s3, A, url, tmp_path, caplog):
    url, texts = url.format(host=s3.endpoint.removeprefix("http://")), []
    for call in lambda: ds.low_rank(url, 5), lambda: ds.low_rank(A, 5, out=url), lambda: ds.open_result(url):
        with pytest.raises(ds.SchattenError) as caught:
            call()
        texts.append(printed(caught.value))
    for arguments in ("info", url), ("approximate", url, tmp_path / "out", "-k", 5), ("info", A, url):
        texts.append(outcome := run_here(*arguments))
        assert_one_line(outcome, 2 if A in arguments else 1, "^Error")
    assert_no_secret(*texts, caplog.text, secrets=["hunter", "2222@"])


@given(st.text("abcXYZ+/=@:%!", min_size=3).map("pw{}wp".format))
def test_scrubbing(secret):
    for location in (
        Location.of(f"https://user:{secret}@host:8080/A.zarr"),
        Location.of(f"https://host/A.zarr?a=1&sig={secret}0"),
        Location.of("https://host/A.zarr", {"headers": {"Authorization": f"Bearer {secret}"}}),
        Location.of("https://host/A.zarr", {"client_kwargs": {"auth": ("user", secret)}}),
    ):
        text = location.scrub(f"{location.path} refused {secret}0")
        assert "pw" not in text + str(location) and "wp" not in text + str(location)
        assert "host" in text and "refused" in text


@pytest.mark.parametrize(
    "url", ["abfs://container@account/A.zarr", "http://host:8080/me@work/A.zarr", "/a:b@c/d?e"]
)
def test_what_is_no_secret_is_shown(url):
    assert str(Location.of(url)) == url


@pytest.fixture(scope="module")
def tall(tmp_path_factory):
    """At k=20, its Y takes 3 MB."""
    return store_dense(tmp_path_factory.mktemp("tall") / "A.zarr", power_law(20_000, 40), chunks=(5000, 40))


def test_workers_that_cannot_write_a_file_so_large(rig, tall, tmp_path):
    out, workers = tmp_path / "out.zarr", [psutil.Process(worker.pid) for worker in rig.workers]
    ds.low_rank(tall, 2, out=out)
    earlier, before = contents(out), resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        for worker in workers:
            worker.rlimit(resource.RLIMIT_FSIZE, (2**20, before[1]))
        with pytest.raises(StorageError, match=r"could not write \S*: .*File too large; make room"):
            ds.low_rank(tall, 20, out=out, overwrite=True, client=rig.client)
    finally:
        for worker in workers:
            worker.rlimit(resource.RLIMIT_FSIZE, before)
    assert contents(out) == earlier and info(out)["job"]["state"] == "failed"
    result = ds.low_rank(tall, 20, out=out, overwrite=True, resume=True, client=rig.client)
    assert_same_factors(result, ds.low_rank(tall, 20))


@pytest.fixture
def small_disk(tmp_path):
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", tmp_path], capture_output=True
    ).returncode:
        pytest.skip("a tmpfs cannot be mounted")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_a_disk_that_fills(small_disk, rig, processes, tall):
    out = small_disk / "out.zarr"
    ds.low_rank(tall, 2, out=out)
    earlier = contents(out)
    command = processes.command("approximate", tall, out, "-k", 20, "--overwrite", "--scheduler", rig.address)
    assert_one_line(ended(command), 1, "No space left on device.*make room")
    assert contents(out) == earlier and sum(map(len, contents(f"{out}.partial").values())) < 2**18
    with pytest.raises(OSError, match="No space"):
        (small_disk / "filler").write_bytes(bytes(2**21))
    with pytest.raises(StorageError, match="No space left on device"):
        ds.low_rank(tall, 3, out=out, overwrite=True)
    assert contents(out) == earlier


def test_only_our_objects_are_deleted(s3, bucket, A, earlier):
    out = f"{bucket}/out.zarr"
    for own in f"{out}/Y", ds.open_result(out).Y, da.from_zarr(f"{out}/Y"):
        with pytest.raises(FileExistsError, match="the input is read from"):
            ds.low_rank(own, 1, out=out, overwrite=True)
    for name in f"{out}/Y/c/0/mine", f"{out}.partial/run-notes.txt":
        s3.fs.pipe_file(name, b"mine")
        with pytest.raises(FileExistsError, match="never overwritten|not ours"):
            ds.low_rank(A, **JOB, out=out, overwrite=True)
        s3.fs.rm_file(name)
    assert_same_factors(ds.open_result(out), earlier)
