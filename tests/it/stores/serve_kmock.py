"""Serves kmock's Kubernetes emulator with one empty Secret, until standard input closes.

Usage: serve_kmock.py NAMESPACE NAME. It prints the server's URL.
"""

import asyncio
import sys

import kmock


async def serve(namespace: str, name: str) -> None:
    async with kmock.KubernetesEmulator() as cluster, kmock.Server(cluster) as server:
        metadata = {"namespace": namespace, "name": name}
        secret = {"apiVersion": "v1", "kind": "Secret", "metadata": metadata}
        secrets = f"/api/v1/namespaces/{namespace}/secrets"
        await cluster.post(secrets, json=secret)

        async def replace(request: kmock.Request) -> bytes:
            """kmock knows PATCH but not PUT, and checks no version in either."""
            reply = await cluster.patch(f"{secrets}/{name}", json=request.data)
            return await reply.read()

        cluster[kmock.method.PUT] << replace
        print(server.url, flush=True)
        await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    asyncio.run(serve(*sys.argv[1:]))
