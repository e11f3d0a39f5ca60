package redis

import (
	"errors"
	"net/url"
	"strings"
	"testing"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

func directClient(t *testing.T, server *redistest.Server) *goredis.Client {
	client := goredis.NewClient(&goredis.Options{Addr: server.Addr})
	t.Cleanup(func() { client.Close() })
	return client
}

func TestAResentSwapIsMadeOnce(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "--cluster-enabled", "yes")
	network, admin, ctx := server.Proxy(), directClient(t, server), t.Context()
	proxied, err := url.Parse(network.URL)
	check(t, err)
	check(t, admin.ConfigSet(ctx, "cluster-announce-ip", proxied.Hostname()).Err())
	check(t, admin.ConfigSet(ctx, "cluster-announce-port", proxied.Port()).Err())
	check(t, admin.ClusterAddSlotsRange(ctx, 0, 16383).Err())
	eventually(t, "the cluster is up", func() bool { return strings.Contains(admin.ClusterInfo(ctx).Val(), "cluster_state:ok") })

	things := dial(t, configFor(t, network.URL)).Collection("things")
	extend := func(values [][]byte) error {
		values[0] = []byte(string(values[0]) + "x")
		return nil
	}
	check(t, store.Update(ctx, things, extend, "key"))
	network.LoseReply("changes1")
	check(t, store.Update(ctx, things, extend, "key"))
	value, err := things.Get(ctx, "key")
	check(t, err)
	same(t, "replies lost", network.Lost(), 1)
	same(t, "after two updates", string(value), "xx")
}

func TestListPassesOverEvictedItems(t *testing.T) {
	server, ctx := redistest.Start(t), t.Context()
	things := dial(t, configFor(t, server.URL)).Collection("things")
	for _, key := range []string{"a", "b", "c", "d"} {
		_, err := things.CompareAndSwap(ctx, store.Swap{Key: key, New: []byte(key)})
		check(t, err)
	}
	check(t, directClient(t, server).HDel(ctx, "tollgate:items1:{things}", "a", "b").Err())
	items, err := things.List(ctx, "", 1)
	check(t, err)
	same(t, "the first page", items, []store.Item{{Key: "c", Value: []byte("c")}})
}

func TestAWatchReportsDamage(t *testing.T) {
	server := redistest.Start(t)
	check(t, directClient(t, server).Set(t.Context(), "tollgate:changes1:{things}", "foreign", 0).Err())
	err := dial(t, configFor(t, server.URL)).Collection("things").Watch(t.Context(), func(string) error { return nil })
	if !errors.Is(err, ledger.ErrDamaged) {
		t.Errorf("got %v", err)
	}
}
