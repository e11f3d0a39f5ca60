package redis

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/policy"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func configFor(t testing.TB, url string) Config {
	address, err := ParseAddress(url)
	check(t, err)
	return Config{Address: address, Timeout: time.Minute}
}

func dial(t testing.TB, config Config) *Conn {
	t.Helper()
	c, err := Dial(t.Context(), config)
	check(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

var someKey = ledger.Key{License: "lic", Meter: "default"}

func put(t *testing.T, c *Conn, key ledger.Key, row string, past ...ledger.Past) error {
	change := &ledger.Change{Key: key, Apply: func([]byte) ([]byte, []ledger.Past, error) { return []byte(row), past, nil }}
	c.Update(t.Context(), []*ledger.Change{change})
	return change.Err
}

// Nodes of several releases share one Redis, so a change here needs a new format.
func TestFormat1(t *testing.T) {
	server, ctx := redistest.Start(t), t.Context()
	c, r := dial(t, configFor(t, server.URL)), server.Client
	name := cache.Digest{0xab}
	hexName := "ab" + strings.Repeat("00", len(name)-1)
	entries := []revocation.Entry{{ID: "gone", Revoked: true, At: time.UnixMicro(1e15).UTC(), Origin: "admin"}, {ID: "back", At: time.UnixMicro(2e15).UTC()}}
	check(t, put(t, c, someKey, "row", ledger.Past{Period: policy.Day, Start: 498_000, Used: 14}, ledger.Past{Period: policy.Hour, Start: 498_001, Used: 15}))
	check(t, c.PutRecord(ctx, name, []byte("sealed"), time.Now().Add(time.Hour)))
	check(t, c.PutRevocations(ctx, entries))
	check(t, c.publish(ctx, event{Recalls: []string{someKey.String()}}))
	_, lockErr := c.TryLock(ctx, name, time.Hour)
	g, err := c.sendHeartbeat(ctx, r, heartbeat{node: "node", secretMAC: "print", level: 1})
	check(t, errors.Join(lockErr, err))

	expires := map[string]bool{}
	for _, key := range r.Keys(ctx, "*").Val() {
		expires[key] = r.TTL(ctx, key).Val() > 0
	}
	same(t, "the keys, and whether each expires", expires, map[string]bool{
		"tollgate:state:{fleet}": false, "tollgate:events:{fleet}": false, "tollgate:revocations:{fleet}": false, "tollgate:nodes:{fleet}": false,
		"tollgate:levels:{fleet}": false, // which older nodes ignore
		"tollgate:usage:{lic}":    false, "tollgate:past:{lic}": true, "tollgate:record:{" + hexName + "}": true, "tollgate:claim:{" + hexName + "}": true,
	})
	for key, want := range map[string]map[string]string{
		"tollgate:state:{fleet}":       {"format": "1", "generation": g.generation, "last": g.lastEvent},
		"tollgate:revocations:{fleet}": {"gone": "010000000000000001admin", "back": "020000000000000000"},
		"tollgate:levels:{fleet}":      {"node": "1"},
		"tollgate:usage:{lic}":         {"default": "row"},
		"tollgate:past:{lic}":          {"498000ddefault": "14", "498001hdefault": "15"},
	} {
		same(t, key, r.HGetAll(ctx, key).Val(), want)
	}
	same(t, "the record", r.Get(ctx, "tollgate:record:{"+hexName+"}").Val(), "sealed")
	same(t, "the node, after its time", strings.TrimLeft(r.HGet(ctx, "tollgate:nodes:{fleet}", "node").Val(), "0123456789"), " print")
	events := r.XRange(ctx, "tollgate:events:{fleet}", "-", "+").Val()
	same(t, "the first event", events[0].Values, map[string]any{"previous": "0-0", "event": `{"revocations":[` +
		`{"id":"gone","revoked":true,"at":"2001-09-09T01:46:40Z","origin":"admin"},{"id":"back","revoked":false,"at":"2033-05-18T03:33:20Z"}]}`})
	same(t, "the second event", events[1].Values, map[string]any{"previous": events[0].ID, "event": `{"recalls":["lic default"]}`})

	stored, err := c.snapshot(ctx)
	check(t, err)
	same(t, "the revocations", stored.entries, map[string]revocation.Entry{"gone": entries[0], "back": entries[1]})
	same(t, "the last event", stored.lastEvent, events[1].ID)
}

func TestNewerFormatIsRefusedAndLeftAlone(t *testing.T) {
	server := redistest.Start(t)
	check(t, server.Client.HSet(t.Context(), "tollgate:state:{fleet}", "format", 2).Err())
	_, dialErr := Dial(t.Context(), configFor(t, server.URL))
	node := NewNode(configFor(t, server.URL), newMember(t))
	for _, err := range []error{dialErr, node.Join()} {
		if !errors.Is(err, ErrNewer) || !strings.Contains(err.Error(), "upgrade") {
			t.Errorf("got %v", err)
		}
	}
	check(t, node.Close())
	same(t, "the keys", server.Client.Keys(t.Context(), "*").Val(), []string{"tollgate:state:{fleet}"})
	same(t, "the state", server.Client.HGetAll(t.Context(), "tollgate:state:{fleet}").Val(), map[string]string{"format": "2"})
}

func TestOldDaysAreRemoved(t *testing.T) {
	server := redistest.Start(t)
	config, oldest := configFor(t, server.URL), ledger.Hour(0)
	config.Oldest = func() ledger.Hour { return oldest }
	c := dial(t, config)
	check(t, put(t, c, someKey, "row", ledger.Past{Period: policy.Day, Start: 24, Used: 1}, ledger.Past{Period: policy.Day, Start: 48, Used: 1}))
	oldest = 48
	check(t, put(t, c, someKey, "row", ledger.Past{Period: policy.Day, Start: 72, Used: 1}))
	same(t, "the days", slices.Sorted(slices.Values(server.Client.HKeys(t.Context(), "tollgate:past:{lic}").Val())), []string{"48ddefault", "72ddefault"})
}

func TestForeignKeyHarmsOneLicense(t *testing.T) {
	server := redistest.Start(t)
	c := dial(t, configFor(t, server.URL))
	c.onFailure = func(err error) { t.Errorf("Redis is taken to be down: %v", err) }
	check(t, server.Client.Set(t.Context(), "tollgate:usage:{lic}", "text", 0).Err())
	_, readErr := c.Row(t.Context(), someKey)
	for _, err := range []error{put(t, c, someKey, "row"), readErr} {
		if !errors.Is(err, ledger.ErrDamaged) {
			t.Errorf("got %v", err)
		}
	}
	check(t, put(t, c, ledger.Key{License: "other", Meter: "default"}, "row"))
}

func TestDialSaysWhatIsWrong(t *testing.T) {
	plain, secure := redistest.Start(t, "--requirepass", "right"), redistest.StartTLS(t)
	for url, want := range map[string]string{
		"redis://:CANARY@" + plain.Addr:                   "WRONGPASS",
		"redis://" + plain.Addr:                           "NOAUTH",
		"redis://:right@" + plain.Addr + "," + plain.Addr: "neither a cluster nor Sentinels",
		"rediss://:CANARY@" + secure.Addr:                 "certificate",
	} {
		if _, err := Dial(t.Context(), configFor(t, url)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "CANARY") {
			t.Errorf("%s: got %v, want an error that says %q", url, err, want)
		}
	}
}
