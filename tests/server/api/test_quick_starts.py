"""The first lines of applications for Qdrant, with only the URL changed and no real model."""

import json
import logging
import zlib

import numpy as np
import pytest

from tests.support.cli import running

SIZE = 32
TEXTS = ["cats purr when they are content", "rust prevents data races", "bread needs flour"]


def embed(text, *_):
    """Texts that share words are near."""
    vector = np.zeros(SIZE)
    for word in text.lower().replace("?", "").split():
        vector += np.random.default_rng(zlib.crc32(word.encode())).normal(size=SIZE)
    return vector.tolist()


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quick")
    with (
        pytest.MonkeyPatch.context() as patch,
        running(folder, "serve", "--data-dir", folder / "all", "--port", 0) as server,
    ):
        url = server.logged(r"http://127\.0\.0\.1:\d+")[0]
        for name in ("HAYSTACK_TELEMETRY_ENABLED", "MEM0_TELEMETRY"):
            patch.setenv(name, "False")
        patch.setenv("MEM0_DIR", str(folder / "mem0"))
        yield url
        assert server.stop() == 0


def test_qdrant_client(url):
    from qdrant_client import QdrantClient, models

    client = QdrantClient(url=url)
    client.create_collection("cities", models.VectorParams(size=4, distance=models.Distance.DOT))
    client.create_payload_index("cities", "city", models.PayloadSchemaType.KEYWORD)
    cities = ["Berlin", "London", "London", "Lima"]
    client.upload_collection("cities", np.eye(4), [{"city": city} for city in cities], range(4))
    client.update_collection("cities", models.OptimizersConfigDiff(indexing_threshold=20_000))
    london = models.FieldCondition(key="city", match=models.MatchValue(value="London"))
    hits = client.query_points("cities", [9, 1, 2, 0], query_filter=models.Filter(must=[london]))
    assert [(hit.id, hit.score) for hit in hits.points] == [(2, 2), (1, 1)]
    assert client.get_collection("cities").payload_schema["city"].points == 4
    assert client.delete_collection("cities")


def test_langchain(url):
    from langchain_core.embeddings import DeterministicFakeEmbedding
    from langchain_qdrant import QdrantVectorStore

    for size, texts in ((8, ["stale"]), (SIZE, TEXTS)):
        model = DeterministicFakeEmbedding(size=size)
        store = QdrantVectorStore.from_texts(
            texts, model, url=url, collection_name="chain", force_recreate=True
        )
    store = QdrantVectorStore.from_existing_collection("chain", model, url=url)
    found = store.similarity_search(TEXTS[1], k=9)
    assert (found[0].page_content, len(found)) == (TEXTS[1], 3)
    assert store.delete([found[0].metadata["_id"]])
    assert len(store.similarity_search(TEXTS[1], k=9)) == 2


def test_llama_index(url):
    from llama_index.core import Document, MockEmbedding, StorageContext, VectorStoreIndex
    from llama_index.core.vector_stores import MetadataFilter, MetadataFilters
    from llama_index.vector_stores.qdrant import QdrantVectorStore
    from qdrant_client import QdrantClient

    class Model(MockEmbedding):
        _get_text_embedding = _get_query_embedding = staticmethod(embed)

    def store():
        return QdrantVectorStore("llama", client=QdrantClient(url=url))

    model = Model(embed_dim=SIZE)
    documents = [Document(text=text, metadata={"page": n}) for n, text in enumerate(TEXTS)]
    context = StorageContext.from_defaults(vector_store=store())
    VectorStoreIndex.from_documents(documents, context, embed_model=model)
    index = VectorStoreIndex.from_vector_store(store(), model)
    assert index.as_retriever().retrieve("why do cats purr?")[0].text == TEXTS[0]
    later = MetadataFilters(filters=[MetadataFilter(key="page", operator=">", value=1)])
    assert [one.text for one in index.as_retriever(filters=later).retrieve("cats")] == TEXTS[2:]
    index.delete_ref_doc(documents[0].doc_id)
    assert len(index.as_retriever(similarity_top_k=9).retrieve("cats")) == 2


def test_haystack(url):
    from haystack import Document
    from haystack_integrations.components.retrievers.qdrant import QdrantEmbeddingRetriever
    from haystack_integrations.document_stores.qdrant import QdrantDocumentStore

    for _ in range(2):
        store = QdrantDocumentStore(
            url=url, embedding_dim=SIZE, recreate_index=True, return_embedding=True
        )
        documents = [
            Document(content=text, embedding=embed(text), meta={"page": number})
            for number, text in enumerate(TEXTS)
        ]
        store.write_documents([*documents, Document(content="blank", embedding=[0.0] * SIZE)])
        assert store.count_documents() == 4
    found = QdrantEmbeddingRetriever(store).run(embed("what prevents data races"))["documents"]
    assert found[0].content == TEXTS[1]
    page = {"field": "meta.page", "operator": "==", "value": 2}
    assert [one.content for one in store.filter_documents(page)] == TEXTS[2:]
    store.delete_documents([found[0].id])
    assert QdrantDocumentStore(url=url, embedding_dim=SIZE).count_documents() == 3


def test_mem0(url, caplog):
    from mem0 import Memory
    from qdrant_client import QdrantClient

    unused = {"provider": "openai", "config": {"api_key": "none", "openai_base_url": url}}
    place = {"host": "127.0.0.1", "port": int(url.rpartition(":")[2]), "embedding_model_dims": SIZE}
    memory = Memory.from_config(
        {"vector_store": {"provider": "qdrant", "config": place}, "llm": unused, "embedder": unused}
    )
    memory.embedding_model.embed = embed
    memory.embedding_model.embed_batch = lambda texts, *_: list(map(embed, texts))
    facts = json.dumps({"memory": [{"text": text} for text in TEXTS]})
    memory.llm.generate_response = lambda *_, **__: facts
    memory.add([{"role": "user", "content": ". ".join(TEXTS)}], user_id="one")
    memory.add("cats purr loudly", user_id="other", infer=False)
    best = memory.search("why do cats purr?", filters={"user_id": "one"})["results"][0]
    assert best["memory"] == TEXTS[0]
    memory.update(best["id"], "cats hiss")
    assert memory.get(best["id"])["memory"] == "cats hiss"
    memory.delete_all(user_id="one")
    counts = [len(memory.get_all(filters={"user_id": u})["results"]) for u in ("one", "other")]
    assert counts == [0, 1]
    assert "user_id" in QdrantClient(url=url).get_collection("mem0").payload_schema
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]
