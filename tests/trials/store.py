"""SeaweedFS as an S3 server, with dummy keys."""

import contextlib
import json
import os

import s3fs
from lab import until

KEY, SECRET, PORT = "DUMMYKEY", "dummy-secret", 8333
_IDENTITIES = {
    "identities": [
        {"name": "trial", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
    ]
}


def variables(address):
    return {
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_ENDPOINT_URL": f"http://{address}:{PORT}",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }


def command(address):
    """It keeps its data in the working folder. It gets a /tmp of its own, where it puts sockets."""
    flags = f"-dir=. -ip={address} -master.telemetry=false -master.volumeSizeLimitMB=4000 -volume.max=100"
    script = f"""
        mount --bind . /mnt; cd /mnt; touch weed; mount --bind "$(command -v weed)" weed; mount -t tmpfs tmpfs /tmp
        echo "$0" >s3.json; TMPDIR=/tmp exec ./weed server {flags} -volume.preStopSeconds=0 -s3 -s3.config=s3.json
    """
    return "unshare", "--mount", "sh", "-ec", script, json.dumps(_IDENTITIES)


def connect(address, bucket):
    """Once the server takes writes. This process gets the keys too."""
    os.environ.update(variables(address))
    files = s3fs.S3FileSystem(use_listings_cache=False)

    def ready():
        with contextlib.suppress(Exception):
            files.makedirs(bucket, exist_ok=True)
            files.pipe(f"{bucket}/ready", b"ready" * 10_000)
            return True

    until(ready, "the S3 server", 120, 1)
    return files
