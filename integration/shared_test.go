package integration

import (
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// sharing is a node whose time-outs a busy machine does not reach.
func sharing(kg *keygentest.Server, redis *redistest.Server, secret string) setup {
	return setup{
		license: keygenBlock(kg, "timeout 20s") + "\nrequire /a A",
		app:     "secret " + secret + "\nredis " + redis.URL + " {\ntimeout 5s\n}",
	}
}

const sharedSecret = "the-secret-that-all-nodes-have"

func recordNames(t *testing.T, redis *redistest.Server) []string {
	return must(redis.Client.Keys(t.Context(), "tollgate:record:*").Result())
}

func TestNodesShareKeygenAnswers(t *testing.T) {
	t.Parallel()
	kg, redis := keygentest.NewServer(t), redistest.Start(t)
	s := sharing(kg, redis, sharedSecret)
	nodes := []*gateway{start(t, s), start(t, s), start(t, s)}
	lic := kg.Add(keygentest.License{Entitlements: []string{"A"}})
	kg.SetLatency(200 * time.Millisecond)
	equal(t, "answers", atOnce(30, func(i int) *reply { return nodes[i%3].get("/a", lic.Key) })[200], 30)
	equal(t, "look-ups", kg.Validations(lic.Key), 1)

	kg.Stop()
	late := start(t, s)
	equal(t, "id", late.get("/a", lic.Key).passes().Header.Get("X-License-Id"), lic.ID)
	start(t, sharing(kg, redis, "the-secret-of-another-fleet")).get("/a", lic.Key).denied(503, "VALIDATION_ERROR")

	equal(t, "records", len(recordNames(t, redis)), 1)
	for _, name := range must(redis.Client.Keys(t.Context(), "*").Result()) {
		text := name + redis.Client.Dump(t.Context(), name).Val() + redis.Client.Get(t.Context(), name).Val()
		if strings.Contains(text, lic.Key) || strings.Contains(text, sharedSecret) || strings.Contains(text, "signature") {
			t.Errorf("%s is not sealed", name)
		}
	}

	redis.Stop()
	late.restart()
	late.get("/a", lic.Key).passes()
	late.keepsSecret(lic.Key)
}

func TestWritingToRedisForgesNoLicense(t *testing.T) {
	t.Parallel()
	kg, redis := keygentest.NewServer(t), redistest.Start(t)
	s := sharing(kg, redis, sharedSecret)
	g := start(t, s)
	good := kg.Add(keygentest.License{})
	g.get("/", good.Key).passes()
	goodName := recordNames(t, redis)[0]
	approval := must(redis.Client.Get(t.Context(), goodName).Bytes())
	suspended := kg.Add(keygentest.License{Suspended: true})
	g.get("/", suspended.Key).denied(403, "LICENSE_SUSPENDED")
	for _, name := range recordNames(t, redis) {
		check(t, redis.Client.Set(t.Context(), name, approval, 0).Err())
	}
	approval[len(approval)/2] ^= 1
	check(t, redis.Client.Set(t.Context(), goodName, approval, 0).Err())

	late := start(t, s)
	late.get("/", suspended.Key).denied(403, "LICENSE_SUSPENDED")
	late.get("/", good.Key).passes()
	equal(t, "look-ups", kg.Validations(good.Key)+kg.Validations(suspended.Key), 4)
	late.terminate()
	equal(t, "lines on the records", late.log.count("ignoring a stored record"), 2)
}

func TestKeygenIsAskedWhileRedisHangs(t *testing.T) {
	t.Parallel()
	kg, redis := keygentest.NewServer(t), redistest.Start(t)
	g := start(t, setup{license: keygenBlock(kg, ""), app: "redis " + redis.URL})
	nodes{g}.comeToAnswer(kg.Add(keygentest.License{}).Key, 200) // the node has its copy of the records
	redis.Pause()
	defer redis.Resume()
	g.get("/", kg.Add(keygentest.License{}).Key).passes()
	g.get("/", "no-such-key").denied(403, "INVALID_LICENSE")
}
