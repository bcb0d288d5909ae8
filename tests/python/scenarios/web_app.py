"""A WSGI application that takes its client, a view and a document before the server forks."""

import os

import handled

client = handled.connect()
view = client.view(client.lookup("frame"))
document = client.document("document")
private, private_document = client.lookup("private"), client.lookup("private document")


def let_go():
    global view, document
    view = document = None
    client.bind("master let go", client.lookup("public"), replace=True)


os.register_at_fork(after_in_parent=let_go)  # gunicorn runs this; uWSGI does not


def outcome(call):
    try:
        call()
    except PermissionError:
        return "refused"
    except handled.StaleHandleError:
        return "stale"
    return "allowed"


def application(environment, start_response):
    report = {
        "user": os.geteuid(),
        "inherited": (set(view), document.to_python()),
        "private": {
            outcome(lambda: client.read(private)),
            outcome(lambda: client.view(private)),
            outcome(lambda: client.value(private_document)),
        },
        "public": bytes(client.view(client.lookup("public"))),
        "null": outcome(lambda: client.size(0)),
        "classes": isinstance(document["list"], handled.ArrayView),
        "interpreter": id(handled.ArrayView),
    }
    start_response("200 OK", [])
    return [repr(report).encode()]
