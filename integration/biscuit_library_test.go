package integration

import (
	"bytes"
	"crypto/elliptic"
	"encoding/asn1"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/big"
	"net/http"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/biscuittest"
)

var (
	libraryRoot = fmt.Sprintf("ed25519-private/%x", issuerKey.Seed())
	p256Private = "secp256r1-private/" + strings.Repeat("11", 32)
)

func libraryJob(rootKey string, blocks ...string) biscuittest.Job {
	job := biscuittest.Job{RootKey: rootKey, Authorizer: `operation("GET", "/search"); allow if true;`}
	for _, datalog := range blocks {
		job.Blocks = append(job.Blocks, biscuittest.Block{Datalog: datalog})
	}
	return job
}

func TestTheOfficialLibrarysVerdicts(t *testing.T) {
	t.Parallel()
	checks := []string{
		`check if operation($m, $p), $m == "GET" && $p != 1;`,
		`check if operation($m, $p), $m == 1 || $p != "/search";`,
		`check if true || 1 / 0 == 1; reject if false;`,
		`check if operation($m, $p), ["PUT", "GET"].get(1) == $m;`,
		`reject if operation("GET", $p);`,
		`check all operation($m, $p), {"GET": ["/s"]}.get($m).any($x -> $p.starts_with($x));`,
		`check if operation($m, $p), ($m > 1).try_or(false);`,
	}
	g := start(t, setup{license: biscuitBlock("")})
	var jobs []biscuittest.Job
	for _, datalog := range checks {
		ours := libraryJob(libraryRoot)
		ours.Token = strings.TrimSpace(g.cli("license", "token", "attenuate", "--datalog", datalog+" // datalog 3.3", mint()))
		jobs = append(jobs, libraryJob(libraryRoot, "user(1);", datalog), ours)
	}
	allowed := 0
	for i, r := range biscuittest.Run(t, jobs...) {
		if reply := g.get("/search", r.Token); r.Verdict == "allow" {
			equal(t, checks[i/2], reply.status, 200)
			allowed++
		} else {
			equal(t, checks[i/2], reply.Error.Code, "POLICY_VIOLATION")
		}
	}
	equal(t, "tokens allowed", allowed, 8)

	empty := make([]string, 7)
	deep := biscuittest.Run(t, libraryJob(libraryRoot, empty[:6]...), libraryJob(libraryRoot, empty...))
	g.get("/", deep[0].Token).passes()
	g.get("/", deep[1].Token).is(403).says("depth")
}

func TestAThirdPartyGrantsNoEntitlement(t *testing.T) {
	t.Parallel()
	vouched := libraryJob(libraryRoot, `entitlement("basic");`)
	vouched.Blocks = append(vouched.Blocks, biscuittest.Block{Key: p256Private, Datalog: `group("staff"); entitlement("pro"); operation("GET", "/open");`})
	made := biscuittest.Run(t, vouched, libraryJob(libraryRoot, "user(1);", `group("staff");`), libraryJob(p256Private, ""))
	token, party := made[0].Token, made[2].RootPublicKey
	g := start(t, setup{license: biscuitBlock("policy `trusting authority, "+party+"; "+
		`allow if operation("GET", "/open") or entitlement("pro"); deny if operation("GET", "/closed"); allow if group("staff")`+"`") + "\nrequire /pro pro"})

	g.get("/", token).passes()
	g.get("/", made[1].Token).denied(403, "POLICY_VIOLATION")
	g.get("/pro", token).denied(403, "FEATURE_DISABLED")
	g.get("/closed", token).denied(403, "POLICY_VIOLATION")
	equal(t, "inspect names the third party", strings.Contains(g.cli("license", "token", "inspect", token), "third party "+party), true)
	g.get("/", strings.TrimSpace(g.cli("license", "token", "attenuate", "--datalog", `check if group("staff") trusting `+party, token))).passes()
}

// otherForm returns a token of one P-256 block with its signature (r, s) as (r, n-s).
func otherForm(t *testing.T, token string) string {
	const authority, signature = 2, 3
	field := func(number protowire.Number, value []byte) []byte {
		return protowire.AppendBytes(protowire.AppendTag(nil, number, protowire.BytesType), value)
	}
	raw := must(base64.URLEncoding.DecodeString(token))
	block := lastField(t, raw, authority)
	der := lastField(t, block, signature)
	var pair struct{ R, S *big.Int }
	must(asn1.Unmarshal(der, &pair))
	pair.S.Sub(elliptic.P256().Params().N, pair.S)
	changed := bytes.Replace(block, field(signature, der), field(signature, must(asn1.Marshal(pair))), 1)
	return base64.URLEncoding.EncodeToString(bytes.Replace(raw, field(authority, block), field(authority, changed), 1))
}

func TestBothFormsOfAP256SignatureAreOneToken(t *testing.T) {
	t.Parallel()
	made := biscuittest.Run(t, libraryJob(p256Private, "user(1);"))[0]
	forms := []string{made.Token, otherForm(t, made.Token)}
	printed := []string{made.RevocationIDs[0], revocationID(t, forms[1])}
	equal(t, "the library's ids differ", printed[0] != printed[1] && len(must(hex.DecodeString(printed[1]))) > 64, true)
	c := startControlPlane(t)
	g := start(t, setup{license: "biscuit {\npublic_key " + made.RootPublicKey + "\n}", app: c.option()})

	var reports [2]struct {
		Verified  bool
		LicenseID string `json:"license_id"`
		KeyID     string `json:"key_id"`
	}
	for i, token := range forms {
		out := g.cli("license", "inspect", "--format", "json", "--public-key", made.RootPublicKey, token)
		check(t, json.Unmarshal([]byte(out), &reports[i]))
		equal(t, "the license", g.get("/", token).passes().Header.Get("X-License-Id"), reports[0].LicenseID)
	}
	equal(t, "the reports", reports[1], reports[0])
	equal(t, "verified", reports[0].Verified, true)
	for i, id := range printed {
		g.revoke(id)
		g.get("/", forms[0]).denied(403, "LICENSE_REVOKED")
		g.get("/", forms[1]).denied(403, "LICENSE_REVOKED")
		g.restore(printed[1-i])
		g.get("/", forms[i]).passes()
	}
	c.call("admin", http.MethodPost, "/revoke", `{"token_id":"`+printed[1]+`"}`).is(200)
	nodes{g}.comeToCode(forms[0], "LICENSE_REVOKED")

	sidecar := prepare(t, setup{})
	sidecar.runSidecar("--root-public-key", made.RootPublicKey)
	sidecar.get("/", made.Token).passes()
}
