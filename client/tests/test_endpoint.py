import pytest

from tallygate_emit import classify_endpoint

HOSTS = {
    "localhost": """
        localhost LOCALHOST:8080 localhost. app.localhost a.b.localhost 127.0.0.1 127.255.255.254
        127.1 0.0.0.0 [::1] [::1]:8080 [::] [0:0:0:0:0:0:0:1] [::ffff:127.0.0.1]
        [0000:0000:0000:0000:0000:0000:0000:0001] user:password@localhost
    """,
    "private_network": """
        10.0.0.0 10.255.255.255 172.16.0.1 172.31.255.255 192.168.1.1 169.254.0.1 [fc00::1]
        [FDFF::1] [fe80::1] [febf::1] [fe80::1%25eth0] [::ffff:10.0.0.1] printer.local
        api.internal nas.lan wiki.intranet API.Internal.:443
    """,
    "remote": """
        example.com try.getaxonflow.com eu.try.getaxonflow.com 11.0.0.1 128.0.0.1 172.15.255.255
        172.32.0.0 192.169.0.1 100.64.0.1 192.0.2.1 198.18.0.1 [2001:db8::1] [fec0::1] [fbff::1]
        [fe00::1] agent local notlocalhost localhost.example.com 10.0.0.1.example.com
        internal.example.com localhost@example.com example.com/a.local bücher.example
    """,
    "unknown": ":8080 [::1 [nonsense] ::1 example.com:port example.com:99999 a..b <host>",
}


@pytest.mark.parametrize(
    ("host", "kind"), [(host, kind) for kind, hosts in HOSTS.items() for host in hosts.split()]
)
def test_a_host_gets_the_class_that_the_contract_gives_it(host, kind):
    assert classify_endpoint(f"https://{host}/api?key=1") == kind


@pytest.mark.parametrize(
    "url",
    ["", " ", "not a url", "http://", "http://a b", "localhost:8080", "/a", None, 7, b"a://b"],
)
def test_what_is_no_url_is_unknown(url):
    assert classify_endpoint(url) == "unknown"
