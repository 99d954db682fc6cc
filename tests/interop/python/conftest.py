"""One server for the whole run, and a new issuer for each test."""

import os

import pytest

from support import run_deputy

# Every call is to loopback, whatever proxy the environment names.
os.environ["no_proxy"] = "*"


@pytest.fixture(scope="session")
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="session")
def deputy():
    with run_deputy() as server:
        yield server


@pytest.fixture
async def admin(deputy):
    async with deputy.admin() as client:
        yield client


@pytest.fixture
async def issuer_id(admin):
    return (await admin.issuers.create({"name": "Acme"})).id


@pytest.fixture
def issuer(admin, issuer_id):
    return admin.issuer(issuer_id)


@pytest.fixture
def issuer_url(deputy, issuer_id):
    return f"{deputy.url}/{issuer_id}"


@pytest.fixture
async def agent(issuer):
    return await issuer.agents.create({"name": "triage", "scopes": ["docs:read", "docs:write"]})


@pytest.fixture
async def verifier(issuer, agent):
    return await issuer.agent(agent.id).verifiers.create({"type": "secret", "name": "first"})
