"""Driving a real Prefect server, which asks for a password, by its API and by its UI."""

import os
import re
import warnings

import httpx

from tests.support import until

AUTH = ("tester", "made-up")
LOGIN = dict.fromkeys(["PREFECT_SERVER_API_AUTH_STRING", "PREFECT_API_AUTH_STRING"], ":".join(AUTH))


class Server:
    def __init__(self, port, folder):
        self.ui, self.folder = f"http://127.0.0.1:{port}", folder
        self.environment = os.environ | {"PREFECT_API_URL": f"{self.ui}/api"} | LOGIN

    def post(self, path, **body):
        return self._request("POST", path, body).json()

    def patch(self, path, **body):
        self._request("PATCH", path, body)

    def _request(self, method, path, body):
        url = f"{self.ui}/api/{path}"
        return httpx.request(method, url, json=body, timeout=60, auth=AUTH).raise_for_status()

    def deployments(self):
        try:
            return {each["name"]: each for each in self.post("deployments/filter")}
        except httpx.HTTPError:
            return {}

    def start(self, name, **parameters):
        return self.post(
            f"deployments/{self.deployments()[name]['id']}/create_flow_run", parameters=parameters
        )["id"]

    def finished(self, run):
        """A fault of the flow ends it as FAILED. CRASHED says that Prefect has lost its process,
        as happens now and then on a crowded machine, so that gets the UI's Retry, once."""
        state = self._end_of(run)
        if state["type"] == "CRASHED":
            warnings.warn(f"A run crashed, and is retried: {state['message']}", stacklevel=2)
            self.post(f"flow_runs/{run}/set_state", state={"type": "SCHEDULED"}, force=True)
            state = self._end_of(run)
        return state

    def _end_of(self, run):
        def state():
            found = httpx.get(f"{self.ui}/api/flow_runs/{run}", auth=AUTH).json()["state"]
            return found["type"] in ("COMPLETED", "FAILED", "CRASHED", "CANCELLED") and found

        return until(state, "the run to end", pause=0.5)

    def of_run(self, what, run):
        return self.post(f"{what}/filter", flow_runs={"id": {"any_": [run]}})


def log_in(server, page):
    page.set_default_timeout(60_000)
    page.goto(f"{server.ui}/login")
    page.get_by_placeholder("admin:pass").fill(":".join(AUTH))
    page.get_by_role("button", name="Login").click()
    page.wait_for_url(lambda url: "login" not in url)
    # Some versions of Prefect open with a welcome dialog.
    page.add_locator_handler(page.get_by_role("button", name="Skip"), lambda skip: skip.click())


def fill_in_and_run(server, page, flow, form):
    """`form` has the value for each field that is known by some words of its help."""
    page.goto(f"{server.ui}/deployments/deployment/{server.deployments()[flow]['id']}")
    page.get_by_role("button", name="Run", exact=True).click()
    page.get_by_text("Custom run").click()
    for help_text, value in form.items():
        help_box = page.get_by_role("article").filter(has_text=help_text)
        if value is True:
            help_box.locator("xpath=following::*[@role='switch'][1]").click()
        else:
            help_box.locator("xpath=following::*[self::input or self::textarea][1]").fill(value)
    with page.expect_response("**/create_flow_run") as created:
        page.get_by_role("button", name="Submit").click()
    run = created.value.json()["id"]
    state = server.finished(run)
    assert state["type"] == "COMPLETED", state["message"]
    return run


def open_report(server, page, run):
    page.goto(f"{server.ui}/runs/flow-run/{run}")
    page.get_by_text("Artifacts", exact=True).click()
    page.get_by_text("report", exact=True).first.click()
    address = page.get_by_role("link", name="Open ").first.get_attribute("href")
    assert address.startswith("http://127.0.0.1:")
    page.goto(address)


def artifacts_of(server, run):
    return {each["key"]: each for each in server.of_run("artifacts", run)}


def link_in(text):
    return re.search(r"\]\((.*)\)", text)[1]
