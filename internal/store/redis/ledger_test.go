package redis

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/internal/util/testport"
	"github.com/tollgate-gateway/tollgate/policy"
)

// appending returns changes that each add a plus sign to the row of one license.
func appending(count int) []*ledger.Change {
	changes := make([]*ledger.Change, count)
	for i := range changes {
		changes[i] = &ledger.Change{
			Key:   ledger.Key{License: strconv.Itoa(i), Meter: "default"},
			Apply: func(stored []byte) ([]byte, []ledger.Past, error) { return append(slices.Clone(stored), '+'), nil, nil },
		}
	}
	return changes
}

// wantRows checks that each change was made, and that its row is "+" unless others has another.
func wantRows(t *testing.T, c *Conn, changes []*ledger.Change, others map[string]string) {
	t.Helper()
	for _, change := range changes {
		want, ok := others[change.Key.License]
		if !ok {
			want = "+"
		}
		row, err := c.Row(t.Context(), change.Key)
		check(t, errors.Join(change.Err, err))
		same(t, "the row and the hint of "+change.Key.License, []string{string(row), string(change.Hint)}, []string{want, want})
	}
}

func TestEachRowOfACallFaresByItself(t *testing.T) {
	server, ctx := redistest.Start(t), t.Context()
	c, changes := dial(t, configFor(t, server.URL)), appending(250)
	c.onFailure = func(err error) { t.Errorf("Redis is taken to be down: %v", err) }
	check(t, put(t, c, changes[3].Key, "another node's"))
	changes[4].Hint = []byte("lost by Redis")
	changes[5].Apply = func([]byte) ([]byte, []ledger.Past, error) {
		return []byte("+"), []ledger.Past{{Period: policy.Day, Start: 24, Used: 9}}, nil
	}
	refused := errors.New("refused")
	changes[0].Apply = func([]byte) ([]byte, []ledger.Past, error) { return nil, nil, refused }
	check(t, server.Client.Set(ctx, "tollgate:usage:{1}", "text", 0).Err())
	check(t, server.Client.ScriptFlush(ctx).Err())

	c.Update(ctx, changes)
	same(t, "the errors", []error{changes[0].Err, changes[1].Err}, []error{refused, ledger.ErrDamaged})
	wantRows(t, c, changes[2:], map[string]string{"3": "another node's+", "4": "lost by Redis+"})
	same(t, "the past", server.Client.HGetAll(ctx, "tollgate:past:{5}").Val(), map[string]string{"24ddefault": "9"})
}

func TestRowsShareScriptCalls(t *testing.T) {
	const rows = 1000
	server := redistest.Start(t)
	c, changes := dial(t, configFor(t, server.URL)), appending(rows)
	check(t, put(t, c, someKey, "loads the script"))
	before := server.Commands()
	c.Update(t.Context(), changes)
	same(t, "commands, besides a read and a write for each row", server.Commands()-before-2*rows, rows/rowsPerCall)
	wantRows(t, c, changes, nil)
}

// Some hosted services answer as one server, and yet keep a script to one slot.
func TestServerThatKeepsACallToOneSlot(t *testing.T) {
	server, ctx := redistest.Start(t, "--cluster-enabled", "yes", "--cluster-port", portOf(testport.Address())), t.Context()
	check(t, server.Client.ClusterAddSlotsRange(ctx, 0, 16383).Err())
	eventually(t, "the server has its slots", func() bool { return strings.Contains(server.Client.ClusterInfo(ctx).Val(), "cluster_state:ok") })
	config := configFor(t, server.URL)
	config.Address.mode = "standalone"
	c, changes := dial(t, config), appending(150)
	c.onFailure = func(err error) { t.Errorf("Redis is taken to be down: %v", err) }
	c.Update(ctx, changes)
	wantRows(t, c, changes, nil)
}

func portOf(address string) string { return address[strings.LastIndex(address, ":")+1:] }

func TestRowsOnACluster(t *testing.T) {
	cluster := redistest.StartCluster(t)
	c, changes := dial(t, configFor(t, cluster.URL)), appending(150)
	c.Update(t.Context(), changes)
	wantRows(t, c, changes, nil)
	for _, master := range cluster.Masters {
		if stats := master.Client.Info(t.Context(), "errorstats").Val(); strings.Contains(stats, "MOVED") || strings.Contains(stats, "CROSSSLOT") {
			t.Errorf("a call went to the wrong place:\n%s", stats)
		}
	}
}
