package integration

import (
	"crypto/sha256"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func TestRegistryKeysReachNoOtherIssuer(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{site: "handle /other {\nlicense {\nregistry {\nproduct other\n}\n" + keygenBlock(kg, "") + "\n}\nreverse_proxy UPSTREAM\n}\n" +
		"handle {\nlicense {\n" + keygenBlock(kg, "") + "\n" + ownKeys + "}\nreverse_proxy UPSTREAM\n}"})
	v := vendor{g}
	v.call("create", "").is(400).says("demo", "other")
	k := v.create(`"product":"demo"`)
	equal(t, "the key's form", regexp.MustCompile(`^tg_[0-9A-Za-z]{38}$`).MatchString(k.Key), true)
	got := g.get("/", k.Key, "X-License-Key-Id: made-up").passes()
	equal(t, "upstream", fmt.Sprint(got.Header["X-License-Id"], got.Header["X-License-Key-Id"]), fmt.Sprint([]string{k.LicenseID}, []string{k.KeyID}))

	for _, slip := range []string{k.Key[:len(k.Key)-1], k.Key[1:], strings.ToUpper(k.Key), k.Key[:9] + k.Key[10:] + "0"} {
		g.get("/", slip).denied(403, "INVALID_LICENSE").says("mistyped")
	}
	unknown := g.get("/", registry.NewKey([]byte("a seed that no gateway has used"))).denied(403, "INVALID_LICENSE")
	equal(t, "an unknown key is called mistyped", strings.Contains(unknown.body, "mistyped"), false)

	const plain, hashed = "sk_live_of_another_gateway", "4f1c-KNOWN-ONLY-BY-ITS-HASH"
	v.create(`"product":"demo","key":"` + plain + `"`)
	first := v.create(fmt.Sprintf(`"product":"demo","key_sha256":"%x"`, sha256.Sum256([]byte(hashed))))
	equal(t, "a second import", v.create(`"product":"demo","key":"`+hashed+`"`), customers.NewKey{LicenseID: first.LicenseID, KeyID: first.KeyID, Existed: true})
	for _, key := range []string{k.Key, plain, hashed} {
		g.get("/", key).passes()
		g.get("/other", key).denied(403, "INVALID_LICENSE").says("another product")
	}
	equal(t, "calls to Keygen", kg.Calls().Total, 0)
	g.get("/", kg.Add(keygentest.License{}).Key).passes()
	g.keepsSecret(k.Key, plain, hashed)
}

func TestKeysShareALicenseAndEndAlone(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: ownKeys + "usage_endpoint /usage\nquota 100 total"})
	v := vendor{g}
	first := v.create(`"key_name":"production"`)
	second := vendorReply[customers.NewKey](v.on(first.LicenseID, "key_add", `"name":"staging"`))
	g.spend(2, second.Key)
	keys := v.show(first.LicenseID).Keys
	equal(t, "the keys", fmt.Sprintln(keys[0].Name, keys[0].LastUsedAt != nil, keys[1].Name, keys[1].LastUsedAt != nil), "production false staging true\n")
	g.hasUsed(first.Key, 2)

	v.call("key_revoke", `"key":"`+second.Key+`"`).is(200)
	g.get("/", second.Key).denied(403, "LICENSE_REVOKED")
	v.call("key_revoke", `"key_id":"`+second.KeyID+`","after":"7d"`).is(200)
	g.get("/", second.Key).denied(403, "LICENSE_REVOKED")

	third := vendorReply[customers.NewKey](v.call("key_rotate", `"key_id":"`+first.KeyID+`","after":"7d"`))
	g.get("/", first.Key).passes()
	v.call("key_revoke", `"key_id":"`+first.KeyID+`","after":"1s"`).is(200)
	eventually(t, "the overlap ends", func() bool { return g.get("/usage", first.Key).Error.Code == "LICENSE_REVOKED" })
	g.get("/", third.Key).passes()
	g.hasUsed(third.Key, 4)
	d := v.show(first.LicenseID)
	equal(t, "the license", d.State, record.Active)
	equal(t, "the new key's name", d.Keys[2].Name, "production")
}

func TestKeyOfAnySourceIsRevokedInEverySpelling(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: ownKeys + "KEYSAT\n" + keygenBlock(kg, "") + "\n" + biscuitBlock("")})
	v, signed, hosted, root := vendor{g}, issue("pro"), kg.Add(keygentest.License{}), mint()
	child := narrow(root, "GET /*")
	inLowerCase := func(key string) string { return "LIC1" + strings.ToLower(key[4:]) }
	for source, spellings := range map[string][]string{
		"keysat":  {signed.key, inLowerCase(signed.key)},
		"keygen":  {hosted.Key},
		"biscuit": {child, strings.TrimRight(child, "=")},
	} {
		id := v.keyID(spellings[0])
		for _, key := range spellings {
			equal(t, source+": the key's id", v.keyID(key), id)
		}
		v.call("key_revoke", `"key_id":"`+id+`"`).is(200)
		for _, key := range spellings {
			g.get("/", key).denied(403, "LICENSE_REVOKED")
		}
	}
	g.get("/", narrow(child, "GET /")).denied(403, "LICENSE_REVOKED")
	g.get("/", root).passes()

	replacement := vendorReply[customers.NewKey](v.on(signed.id, "key_add"))
	got := g.get("/", replacement.Key).passes()
	equal(t, "the license of the new key", got.Header.Get("X-License-Id")+" "+got.Header.Get("X-License-Entitlements"), signed.id+" pro")
	v.on(hosted.ID, "key_add").is(409).says("issuer")

	unused := issue()
	v.call("key_revoke", `"key":"`+inLowerCase(unused.key)+`"`).is(200)
	g.get("/", unused.key).denied(403, "LICENSE_REVOKED")
}

func TestCreateTakesOverNoLicense(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: ownKeys + "KEYSAT\nrequire /pro pro"})
	v, signed := vendor{g}, issue("pro")
	g.get("/pro", signed.key).passes()
	own := v.create(`"license_id":"cus_1","email":"first@example.com","entitlements":["a","b"]`)
	for fields, reason := range map[string]string{
		`"license_id":"` + signed.id + `","entitlements":[]`:                   "has that id already",
		`"license_id":"cus_1"`:                                                 "has that id already",
		`"license_id":"CUS_1","key":"another-key","email":"other@example.com"`: "another email",
		`"license_id":"cus_1","key":"another-key","entitlements":["pro"]`:      "other entitlements",
	} {
		v.call("create", fields).is(409).says(reason)
	}
	v.show(signed.id) // which stores its record
	v.call("create", `"license_id":"`+signed.id+`","key":"another-key"`).is(409)
	g.get("/pro", signed.key).passes()
	equal(t, "the license of a second key", v.create(`"license_id":"cus_1","key":"another-key","entitlements":["b","a"]`).LicenseID, own.LicenseID)

	elsewhere := vendor{start(t, setup{license: ownKeys})}
	equal(t, "one key, imported on two gateways", v.create(`"key":"an-old-key"`), elsewhere.create(`"key":"an-old-key"`))
}

func TestReplacementKeyGainsNothingAndLocksNobodyOut(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: ownKeys + "KEYSAT"})
	v, paid, trial := vendor{g}, issue(), issueWith(issuerKey, keysat.Terms{Trial: true})
	v.call("key_rotate", `"key":"`+trial.key+`"`).is(409).says("trial")
	g.reload(setup{site: "license /old {\nKEYSAT\n}\nlicense {\n" + ownKeys + "KEYSAT\n}\nreverse_proxy UPSTREAM"})
	v.call("key_rotate", `"key":"`+paid.key+`"`).is(409).says("would not accept a new key")
	g.get("/old", paid.key).passes()
	g.get("/", trial.key).passes()
}
