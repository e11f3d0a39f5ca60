package integration

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

const sharedRecords = "tollgate:items1:{licenses}"

func sellingOn(url string) setup { return onRedis(url, "", ownKeys+"require /pro pro") }

func sellingWithSecret(url, secret string) setup {
	s := sellingOn(url)
	s.app = strings.Replace(s.app, "secret of-the-fleet", secret, 1)
	return s
}

// comeToStore waits until each node has a record on its own disk, where its list reads.
func (f nodes) comeToStore(id string) {
	f[0].t.Helper()
	for _, g := range f {
		eventually(g.t, "a node lists the license", func() bool { return vendor{g}.list(`"find":"`+id+`"`) == id })
	}
}

func TestRecordsReachEveryNode(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	account := redis.AddAccount(redistest.DocumentedRules(t, "../docs/fleet.md")[0])
	f := startNodes(t, sellingOn(account))
	a, b := vendor{f[0]}, vendor{f[1]}
	k, signed := a.create(`"email":"trace@example.com"`), issue()
	for _, g := range f {
		g.get("/", k.Key).passes() // with no wait, since a customer makes none
		g.get("/", signed.key).passes()
	}
	changes := []string{`"entitlements":["pro"]`, `"name":"Example Ltd"`, `"labels":{"a":"1"}`, `"labels":{"b":"2"}`, `"cycle_day":9`, `"labels":{"c":"3"}`}
	equal(t, "changes made at once", atOnce(len(changes), func(i int) *reply { return vendor{f[i%3]}.on(k.LicenseID, "set", changes[i]) })[200], len(changes))
	for _, g := range f {
		d := vendor{g}.show(k.LicenseID)
		equal(t, "the license", fmt.Sprintln(d.Entitlements, d.Name, d.Labels, *d.Own.CycleDay.Value), "[pro] Example Ltd map[a:1 b:2 c:3] 9\n")
	}
	b.on(signed.id, "suspend").is(200)
	f.comeToCode(signed.key, "LICENSE_SUSPENDED")
	b.call("key_revoke", `"key_id":"`+k.KeyID+`"`).is(200)
	f.comeToCode(k.Key, "LICENSE_REVOKED")
	equal(t, "the origin on a node that was not asked", f[2].audited("--kind", "key_revoke")[0].Origin, "another node")

	for _, value := range redis.Client.HVals(t.Context(), sharedRecords).Val() {
		equal(t, "an email address in Redis", strings.Contains(value, "example.com"), false)
	}
	b.on(k.LicenseID, "forget").is(200)
	eventually(t, "another node has forgotten", func() bool { return len(f[2].audited("--kind", "forget")) == 1 })
	f[2].terminate()
	f[2].keepsSecret("trace@example.com", k.Key)
}

func TestRecordsOutlastRedis(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	a, b := start(t, sellingOn(redis.URL)), start(t, sellingOn(redis.URL))
	k, suspended := vendor{a}.create(`"entitlements":["pro"]`), issue()
	vendor{a}.on(suspended.id, "suspend").is(200)
	nodes{b}.comeToStore(suspended.id)
	nodes{b}.comeToStore(k.LicenseID)
	serves := func(g *gateway) {
		t.Helper()
		g.get("/pro", k.Key).passes()
		g.get("/", suspended.key).denied(403, "LICENSE_SUSPENDED")
	}

	redis.Stop()
	nodes{a, b}.comeToSay(redisIsDown)
	serves(b) // which has never had these keys in memory
	b.kill()
	b.run()
	serves(b)
	vendor{a}.call("create", "").is(503).says("Redis", "nothing was changed")
	vendor{a}.on(k.LicenseID, "show").is(200)

	a.kill()
	redis.RestartEmpty()
	eventually(t, "Redis is filled again", func() bool {
		return redis.Client.HExists(t.Context(), sharedRecords, "id/"+k.LicenseID).Val() && redis.Client.HExists(t.Context(), sharedRecords, "id/"+suspended.id).Val()
	})
	b.kill()
	serves(start(t, sellingOn(redis.URL)))
}

func TestRecordsGoAlongIntoAFleetAndOut(t *testing.T) {
	t.Parallel()
	redis, alone := redistest.Start(t), setup{license: ownKeys}
	a, b := start(t, alone), start(t, sellingOn(redis.URL))
	early, late := vendor{a}.create(""), vendor{b}.create("")
	a.reload(sellingOn(redis.URL))
	nodes{b}.comeToCode(early.Key, "")
	nodes{a}.comeToStore(late.LicenseID)
	a.reload(alone)
	a.get("/", late.Key).passes()
}

func TestWriterToRedisForgesNothing(t *testing.T) {
	t.Parallel()
	redis, ctx := redistest.Start(t), t.Context()
	g := start(t, sellingOn(redis.URL))
	v := vendor{g}
	pro, free, leaked := v.create(`"entitlements":["pro"]`), v.create(""), v.create("")
	beforeRevocation := redis.Client.HGet(ctx, sharedRecords, "id/"+leaked.LicenseID).Val()
	v.call("key_revoke", `"key_id":"`+leaked.KeyID+`"`).is(200)

	// A gateway with a secret of its own makes records that are right in all else.
	elsewhere := redistest.Start(t)
	forged := vendor{start(t, sellingWithSecret(elsewhere.URL, "secret a-guess"))}.create(`"entitlements":["pro"]`)
	planted := map[string]string{
		"id/" + forged.LicenseID: elsewhere.Client.HGet(ctx, sharedRecords, "id/"+forged.LicenseID).Val(),
		"key/" + forged.KeyID:    pro.LicenseID,
		"id/" + free.LicenseID:   redis.Client.HGet(ctx, sharedRecords, "id/"+pro.LicenseID).Val(),
		"id/" + leaked.LicenseID: beforeRevocation,
	}
	check(t, redis.Client.HSet(ctx, sharedRecords, planted).Err())
	g.restart()
	g.get("/", forged.Key).denied(403, "INVALID_LICENSE")
	g.get("/pro", free.Key).denied(403, "FEATURE_DISABLED")
	g.get("/", leaked.Key).denied(403, "LICENSE_REVOKED")
	check(t, redis.Client.HSet(ctx, sharedRecords, "key/"+forged.KeyID, forged.LicenseID).Err())
	if r := g.get("/", forged.Key); r.status == 200 {
		t.Error("a key that was sealed with another secret passes")
	}

	eventually(t, "the node has put its own copies back", func() bool {
		stored := redis.Client.HGetAll(ctx, sharedRecords).Val()
		return stored["id/"+free.LicenseID] != planted["id/"+free.LicenseID] && stored["id/"+leaked.LicenseID] != beforeRevocation
	})
	newNode := start(t, sellingOn(redis.URL))
	newNode.get("/", free.Key).passes()
	newNode.get("/", leaked.Key).denied(403, "LICENSE_REVOKED")
}

func TestWrongSecretIsLoudAndCanBeChanged(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	old := start(t, sellingOn(redis.URL))
	k := vendor{old}.create("")

	g := start(t, sellingWithSecret(redis.URL, "secret the-new-one"))
	nodes{g}.comeToSay("LICENSE RECORDS CANNOT BE READ")
	nodes{g}.comeToSay("previous_secret")
	g.get("/", k.Key).denied(503, "VALIDATION_ERROR")
	vendor{old}.call("create", "").is(503).says("another secret")

	changing := sellingWithSecret(redis.URL, "secret the-new-one\nprevious_secret of-the-fleet")
	sealed := redis.Client.HGet(t.Context(), sharedRecords, "id/"+k.LicenseID).Val()
	g.reload(changing)
	g.get("/", k.Key).passes()
	eventually(t, "the record is sealed again", func() bool {
		return redis.Client.HGet(t.Context(), sharedRecords, "id/"+k.LicenseID).Val() != sealed
	})
	old.get("/", k.Key).passes()
	old.reload(changing)
	eventually(t, "changes are taken again", func() bool { return vendor{old}.call("create", "").status == 200 })
	start(t, sellingWithSecret(redis.URL, "secret the-new-one")).get("/", k.Key).passes()
}

func TestFleetWithNoSecretIsWarnedOnce(t *testing.T) {
	t.Parallel()
	g := start(t, sellingWithSecret(redistest.Start(t).URL, ""))
	vendor{g}.create("")
	vendor{g}.create("")
	const warning = "sealed with the secret in this node's data directory"
	nodes{g}.comeToSay(warning)
	equal(t, "warnings", g.log.count(warning), 1)
}

func TestChangedSecretOfALoneGatewayLocksNobodyOut(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: ownKeys, app: "secret the-first"})
	k := vendor{g}.create("")
	g.terminate()
	g.configure(setup{license: ownKeys, app: "secret the-second"})
	g.run()
	equal(t, "warnings", g.log.count("the secret has changed"), 1)
	g.get("/", k.Key).passes()
}

func TestChangesWaitForOlderNodes(t *testing.T) {
	t.Parallel()
	t.Run("of an earlier release", func(t *testing.T) {
		redis, ctx := redistest.Start(t), t.Context()
		g := start(t, sellingOn(redis.URL))
		const heartbeats = "tollgate:nodes:{fleet}"
		_, secretMAC, _ := strings.Cut(redis.Client.HVals(ctx, heartbeats).Val()[0], " ")
		check(t, redis.Client.HSet(ctx, heartbeats, "older", fmt.Sprint(time.Now().Add(time.Hour).Unix(), " ", secretMAC)).Err())
		lic := issue()
		vendor{g}.call("create", "").is(503).says("older release", "nothing was changed")
		vendor{g}.on(lic.id, "suspend").is(503).says("older release")
		g.get("/", lic.key).passes()
		vendor{g}.on(lic.id, "revoke").is(200)

		joining := start(t, setup{license: ownKeys, app: "secret of-the-fleet"})
		vendor{joining}.create("")
		joining.fails("older release", joining.manage("migrate", "--redis", redis.URL)...)
		const alarm = "SOME NODES IGNORE THE LICENSES' RECORDS"
		equal(t, "alarms while there is no record", g.log.count(alarm), 0)
		joining.reload(sellingOn(redis.URL))
		nodes{g, joining}.comeToSay(alarm)
		check(t, redis.Client.HDel(ctx, heartbeats, "older").Err())
		vendor{g}.create("")
	})
	t.Run("whose account is as that release had it", func(t *testing.T) {
		rules := redistest.DocumentedRules(t, "../docs/fleet.md")[0]
		g := start(t, onRedis(redistest.Start(t).AddAccount(rules, "-xrevrange -zadd -zrem -zrangebylex"), "", ownKeys+"quota 3 total"))
		nodes{g}.comeToSay("+zadd")
		g.allows(3, "/", issue().key).denied(402, "USAGE_LIMIT_EXCEEDED")
		vendor{g}.call("create", "").is(503).says("+zadd")
		equal(t, "outages", g.log.count(redisIsDown), 0)
	})
}
