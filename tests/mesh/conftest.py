import pytest

pytest.register_assert_rewrite("tests.mesh.scripted")


@pytest.fixture(params=range(3))
def chance(request):
    return request.param
