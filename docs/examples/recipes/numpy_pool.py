from concurrent.futures import ProcessPoolExecutor

import handled
import numpy

ROWS, ROWS_PER_TASK = 1000, 250


def normalize(samples: handled.Shared, results: handled.Shared, first: int) -> None:
    rows = slice(first, first + ROWS_PER_TASK)
    block = samples.get()[rows]  # a read-only view of the one copy
    results.get(writable=True)[rows] = block / block.sum(axis=1, keepdims=True)


def main() -> None:
    samples = numpy.random.default_rng().random((ROWS, 2000))
    with handled.local() as client, ProcessPoolExecutor(2) as pool:
        results = client.empty(samples.shape)  # an array in shared memory
        with client.share(samples) as source, client.share(results) as target:
            tasks = [
                pool.submit(normalize, source, target, first)
                for first in range(0, ROWS, ROWS_PER_TASK)
            ]
            for task in tasks:
                task.result()
    print(numpy.isclose(results.sum(axis=1), 1).sum(), "of", ROWS, "rows add up to 1")


if __name__ == "__main__":
    main()
