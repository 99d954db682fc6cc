"""The `scim2-tester` conformance suite."""

import httpx2
import pytest
from scim2_client.engines.httpx2 import SyncSCIMClient
from scim2_tester import Status, check_server

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize("seed", [1, 2])
async def test_every_check_of_scim2_tester_passes(deputy, issuer_url, seed):
    headers = {"authorization": f"Bearer {':'.join(deputy.api_key)}"}
    with httpx2.Client(base_url=f"{issuer_url}/scim/v2", headers=headers) as http:
        results = check_server(SyncSCIMClient(http), seed=seed)

    others = [it for it in results if it.status != Status.SUCCESS]
    # Searching users and groups in one request is optional.
    failures = [it for it in others if it.status != Status.SKIPPED or "/.search" not in it.reason]
    assert [(it.title, it.status, it.reason) for it in failures] == []
    assert len(results) > 150
