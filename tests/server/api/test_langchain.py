"""LangChain's unmodified QdrantVectorStore, against the server and against local mode."""

import uuid

import pytest
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_qdrant import QdrantVectorStore
from qdrant_client import models

from tests.support.server import NAME, site

EMBEDDING = DeterministicFakeEmbedding(size=16)
TEXTS = [f"text number {number}" for number in range(60)]
IDS = [str(uuid.UUID(int=number + 1)) for number in range(60)]
METADATA = [{"page": number, "source": {"kind": "ab"[number % 2]}} for number in range(60)]
KIND_B = models.Filter(
    must=[models.FieldCondition(key="metadata.source.kind", match=models.MatchValue(value="b"))]
)


@pytest.fixture
def stores(tmp_path):
    with site(tmp_path, store={"input_dim": 16}, api_key="secret") as served:
        places = {"url": served.url, "api_key": "secret"}, {"location": ":memory:"}
        with pytest.warns(UserWarning, match="insecure connection"):
            made = [
                QdrantVectorStore.from_texts(
                    TEXTS, EMBEDDING, METADATA, IDS, collection_name=NAME, **place
                )
                for place in places
            ]
        yield made
        made[0].client.close()


def test_searches_agree_with_local_mode(stores):
    for search in (
        lambda store: store.similarity_search("text number 7"),
        lambda store: store.similarity_search("anything", k=5, offset=2, filter=KIND_B),
        lambda store: store.similarity_search_by_vector(EMBEDDING.embed_query("other")),
        lambda store: store.max_marginal_relevance_search("anything", k=5, fetch_k=20),
        lambda store: store.as_retriever(search_kwargs={"k": 2}).invoke("anything"),
        lambda store: store.get_by_ids(IDS[3:6]),
    ):
        ours, theirs = map(search, stores)
        assert ours == theirs != []
    ours, theirs = (store.similarity_search_with_score("text number 7") for store in stores)
    assert ours[0][0].page_content == "text number 7"
    assert [score for _, score in ours] == pytest.approx([score for _, score in theirs], abs=1e-5)


def test_texts_are_added_and_deleted_under_the_ids_that_langchain_makes(stores):
    store = stores[0]
    [id_] = store.add_texts(["a new text"], [{"page": -1}])
    [found] = store.similarity_search("a new text", k=1)
    assert (found.page_content, found.metadata["_id"]) == ("a new text", id_)
    assert store.delete([id_])
    assert store.get_by_ids([id_]) == []
    assert store.client.count(NAME).count == 60
