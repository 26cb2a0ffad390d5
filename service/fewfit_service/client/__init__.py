"""A typed client for the service. Importing it loads none of the server."""

from fewfit_service.client.clients import AsyncClient, Client
from fewfit_service.client.errors import APIError, ClientError, JobError, UnreachableError

__all__ = ["APIError", "AsyncClient", "Client", "ClientError", "JobError", "UnreachableError"]
