"""A plain script that feeds a queue: one job for each file in a folder.

walkinghead broker
python examples/feed_queue.py tcp://127.0.0.1:1234 ./photos
walkinghead queue receive thumbnails
"""

import sys
from pathlib import Path

from walkinghead import blocking


def main(url, folder):
    files = sorted(file for file in Path(folder).iterdir() if file.is_file())
    with blocking.connect(url) as client, client.open_producer("thumbnails") as producer:
        for file in files:
            # This waits only while the queue is full.
            producer.send({"name": file.name, "bytes": file.stat().st_size}, timeout=60)
    # Leaving the block has waited until every job was on the broker's disk.
    print(f"stored {len(files)} jobs")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: feed_queue.py URL FOLDER")
    main(*sys.argv[1:])
