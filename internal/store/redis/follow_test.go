package redis

import (
	"errors"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

func TestRedisThatRefusesWritesIsRead(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ begin, end []any }{
		"full":              {[]any{"config", "set", "maxmemory", 1}, []any{"config", "set", "maxmemory", 0}},
		"short of replicas": {[]any{"config", "set", "min-replicas-to-write", 1}, []any{"config", "set", "min-replicas-to-write", 0}},
	} {
		t.Run(name, func(t *testing.T) {
			server, ctx := redistest.Start(t), t.Context()
			config := configFor(t, server.URL)
			check(t, dial(t, config).PutRevocations(ctx, revoked("theirs")))
			check(t, server.Client.Do(ctx, c.begin...).Err())
			m := newMember(t)
			m.MergeRevocations(revoked("ours"))
			n := NewNode(config, m)
			check(t, n.Join())
			defer n.Close()

			calls := func(command string) string {
				return readInfo(server.Client.Info(ctx, "commandstats").Val())["cmdstat_"+command]
			}
			eventually(t, "the node follows events", func() bool { return calls("xread") != "" })
			check(t, n.InitialSyncErr())
			same(t, "has the fleet's", m.revoked.Has("theirs"), true)
			same(t, "down", n.Err() != nil, true)
			same(t, "the list was read once", strings.HasPrefix(calls("hscan"), "calls=1,"), true)

			check(t, server.Client.Do(ctx, c.end...).Err())
			eventually(t, "Redis has the node's own", func() bool { return server.Client.HExists(ctx, n.fleetKeys()[2], "ours").Val() })
		})
	}
}

func TestNodeOutlastsANewerFormat(t *testing.T) {
	server, ctx := redistest.Start(t), t.Context()
	config, m := configFor(t, server.URL), newMember(t)
	check(t, dial(t, config).PutRevocations(ctx, revoked("gone")))
	n := NewNode(config, m)
	check(t, server.Client.HSet(ctx, n.fleetKeys()[0], "format", format+1).Err())
	err := n.Join()
	defer n.Close()
	if !errors.Is(err, ErrNewer) || !errors.Is(n.InitialSyncErr(), ErrNewer) || m.revoked.Len() != 0 {
		t.Errorf("got %v and %v, with %d revocations", err, n.InitialSyncErr(), m.revoked.Len())
	}
	check(t, server.Client.HSet(ctx, n.fleetKeys()[0], "format", format).Err())
	eventually(t, "the node is up", func() bool { return n.Err() == nil && n.InitialSyncErr() == nil && m.revoked.Has("gone") })
}

func TestUnreadableRevocationsStayUnread(t *testing.T) {
	server := redistest.Start(t)
	check(t, server.Client.Set(t.Context(), "tollgate:revocations:{fleet}", "text", 0).Err())
	n, _ := join(t, configFor(t, server.URL))
	if err := n.InitialSyncErr(); err == nil || !strings.Contains(err.Error(), "WRONGTYPE") {
		t.Errorf("got %v", err)
	}
}
