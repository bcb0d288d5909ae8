from typing import Any

import handled

client = handled.connect()  # a forked worker gets a connection of its own


def application(environ: dict[str, Any], start_response: Any) -> list[bytes]:
    item = environ["PATH_INFO"].lstrip("/")
    price = client.document("prices").get(item)  # the latest version, read in place
    count = client.increment("counters", "/requests")  # atomic across all workers
    start_response("404 Not Found" if price is None else "200 OK", [("Content-Type", "text/plain")])
    return [f"request {count}: price {price}\n".encode()]
