package redis

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/policy"
)

// useEverything sends each command that a node has, to every master.
func useEverything(t *testing.T, config Config) {
	t.Helper()
	ctx := t.Context()
	config.Oldest = func() ledger.Hour { return 48 }
	n, _ := join(t, config)
	_, other := join(t, config)
	const licenses = 20
	for i := range licenses {
		key := ledger.Key{License: strconv.Itoa(i), Meter: "default"}
		check(t, put(t, n.Conn, key, "row", ledger.Past{Period: policy.Day, Start: 24, Used: 1}))
		_, err := n.Row(ctx, key)
		check(t, err)
	}
	same(t, "rows", len(scanned(t, n.Conn, "")), licenses)

	name := cache.Sum("name")
	check(t, n.PutRecord(ctx, name, []byte("sealed"), time.Now().Add(time.Hour)))
	_, recordErr := n.Record(ctx, name)
	_, lockErr := n.TryLock(ctx, name, time.Hour)
	_, lockedErr := n.Locked(ctx, []cache.Digest{name})
	check(t, errors.Join(recordErr, lockErr, lockedErr, n.Unlock(ctx, name)))

	items := n.Collection("items")
	_, putErr := items.CompareAndSwap(ctx, store.Swap{Key: "kept", New: []byte("1")}, store.Swap{Key: "deleted"})
	_, listErr := items.List(ctx, "", 1)
	_, _, watchErr := items.(collection).changes(ctx, noEvent)
	check(t, errors.Join(putErr, listErr, watchErr))

	check(t, n.Share(ctx, revoked("gone")))
	eventually(t, "the other node has the revocation", func() bool { return other.revoked.Has("gone") })
	check(t, n.DeleteRevocations(ctx, revoked("gone")))
}

func TestTheDocumentedAccountIsEnough(t *testing.T) {
	t.Parallel()
	rules := redistest.DocumentedRules(t, "../../../docs/fleet.md")
	server, cluster, sentinel := rules[0], rules[1], rules[2]
	missesNothing := func(t *testing.T, servers ...*redistest.Server) {
		optional := []string{"client|setname", "info", "command", "cluster|shards"}
		for _, s := range servers {
			denied := slices.DeleteFunc(s.Denied(), func(name string) bool { return slices.Contains(optional, name) })
			same(t, "refused", strings.Join(denied, " "), "")
		}
	}
	t.Run("one server", func(t *testing.T) {
		s := redistest.Start(t)
		useEverything(t, configFor(t, s.AddAccount(server)))
		useEverything(t, configFor(t, s.AddAccount(server, "+select")+"/1"))
		missesNothing(t, s)
	})
	t.Run("a cluster behind a plain URL", func(t *testing.T) {
		c := redistest.StartCluster(t)
		var url string
		for _, master := range c.Masters {
			url = master.AddAccount(server, cluster)
		}
		useEverything(t, configFor(t, url))
		missesNothing(t, c.Masters...)
	})
	t.Run("sentinels", func(t *testing.T) {
		set := redistest.StartSentinels(t)
		set.Master.AddAccount(server)
		url := set.Sentinel.AddAccount(sentinel)
		if _, err := Dial(t.Context(), configFor(t, url)); !errors.Is(err, errNoMaster) {
			t.Errorf("with no master named: %v", err)
		}
		useEverything(t, configFor(t, url+"?master_name=main"))
		missesNothing(t, set.Master, set.Sentinel)
	})
}

func without(commands ...string) (args []string) {
	for _, command := range commands {
		args = append(args, "--rename-command", command, "")
	}
	return args
}

func TestCommandsThatAHostRemoves(t *testing.T) {
	useEverything(t, configFor(t, redistest.Start(t, without("CLIENT", "CONFIG", "INFO", "HELLO", "SCRIPT", "COMMAND")...).URL))
}

func TestConnectionsAreNamedWhereThatIsAllowed(t *testing.T) {
	server := redistest.Start(t)
	dial(t, configFor(t, server.URL))
	same(t, "named", strings.Contains(server.Client.ClientList(t.Context()).Val(), "name=tollgate"), true)
}

func TestClusterThatDoesNotSaySo(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, without("INFO", "HELLO")...)
	for _, master := range cluster.Masters {
		c, err := Dial(t.Context(), configFor(t, master.URL))
		if err == nil { // it has the fleet's own keys, but not every license's
			defer c.Close()
		}
		for i := 0; err == nil && i < 20; i++ {
			err = put(t, c, ledger.Key{License: strconv.Itoa(i), Meter: "default"}, "row")
		}
		if err == nil || !strings.Contains(err.Error(), "redis+cluster://") {
			t.Errorf("got %v", err)
		}
	}
	useEverything(t, configFor(t, cluster.URL))
}

func trusting(t *testing.T, servers ...*redistest.Server) *tls.Config {
	roots := x509.NewCertPool()
	for _, s := range servers {
		text, err := os.ReadFile(s.CA)
		check(t, err)
		roots.AppendCertsFromPEM(text)
	}
	return &tls.Config{RootCAs: roots}
}

func TestTLSClusterThatAnnouncesAddresses(t *testing.T) {
	t.Parallel()
	seed := redistest.NewCertificate(t, "localhost").StartCluster(t).Masters[0]
	config := configFor(t, seed.URL)
	config.TLS = trusting(t, seed)
	useEverything(t, config)
}

func TestWhichCertificateAHostMayHave(t *testing.T) {
	named, numbered := redistest.NewCertificate(t, "db.test").Start(t), redistest.StartTLS(t)
	both := trusting(t, named, numbered)
	for name, c := range map[string]struct {
		server     *redistest.Server
		trust      *tls.Config
		configured []string
		accepted   bool
	}{
		"the URL's name":                 {named, both, hosts("db.test:1"), true},
		"the URL's second name":          {named, both, hosts("other.test:1", "db.test:1"), true},
		"its announced address":          {numbered, both, hosts("db.test:1"), true},
		"another name":                   {named, both, hosts("other.test:1"), false},
		"another authority":              {named, trusting(t, numbered), hosts("db.test:1"), false},
		"in the URL, as another that is": {named, both, hosts("db.test:1", named.Addr), false},
	} {
		conn, err := tlsDialer{config: c.trust, configured: c.configured}.dial(t.Context(), "tcp", c.server.Addr)
		if err == nil {
			conn.Close()
		}
		if c.accepted != (err == nil) || err != nil && !strings.Contains(err.Error(), "x509") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
