package integration

import (
	"encoding/base64"
	"encoding/hex"
	"strings"
	"testing"

	"github.com/google/uuid"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
)

// revocationID returns the id of a token's last block as Biscuit's libraries print it.
func revocationID(t *testing.T, token string) string {
	const authority, blocks, signature = 2, 3, 3
	raw := must(base64.URLEncoding.DecodeString(token))
	last := lastField(t, raw, blocks)
	if last == nil {
		last = lastField(t, raw, authority)
	}
	return hex.EncodeToString(lastField(t, last, signature))
}

// lastField returns the bytes of a Protocol Buffers message's last field with the number.
func lastField(t *testing.T, message []byte, number protowire.Number) (value []byte) {
	for len(message) > 0 {
		found, _, size := protowire.ConsumeField(message)
		check(t, protowire.ParseError(size))
		if found == number {
			value, _ = protowire.ConsumeBytes(message[protowire.SizeTag(number):])
		}
		message = message[size:]
	}
	return value
}

func TestRevokingByABiscuitsOwnID(t *testing.T) {
	t.Parallel()
	c := startControlPlane(t)
	g := start(t, setup{license: biscuitBlock(""), app: c.option()})
	root := mint()
	child := narrow(root, "GET /")

	equal(t, "output", g.cli(g.manage("revoke", strings.ToUpper(revocationID(t, child)))...), blockIDs(child)[1]+" revoked\n")
	g.get("/", child).denied(403, "LICENSE_REVOKED")
	g.get("/", root).passes()
	g.restore(revocationID(t, child))
	g.get("/", child).passes()

	for _, field := range []string{"license_id", "token_id"} {
		body := `{"` + field + `":"` + revocationID(t, root) + `"}`
		c.call("admin", "POST", "/revoke", body).is(200)
		nodes{g}.comeToCode(child, "LICENSE_REVOKED")
		c.call("admin", "POST", "/restore", body).is(200)
		nodes{g}.comeToCode(child, "")
	}

	g.revoke(revocationID(t, root))
	g.restart()
	g.get("/", root).denied(403, "LICENSE_REVOKED")
	g.restore(blockIDs(root)[0])
	g.get("/", root).passes()
}

func TestUsageByABiscuitsOwnID(t *testing.T) {
	t.Parallel()
	g, token := start(t, setup{license: biscuitBlock("") + "\nquota 10 month"}), mint()
	g.get("/", token).passes()
	report := g.cli(g.manage("usage", revocationID(t, token))...)
	if !strings.Contains(report, blockIDs(token)[0]) {
		t.Errorf("the report lacks the token: %s", report)
	}
}

func TestRevokingByPartOfAnID(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT"})
	withID := func(id string) license { return issueWith(issuerKey, keysat.Terms{ID: uuid.MustParse(id)}) }
	ann := withID("6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41")
	twin := withID("0e9d6c1a-55b2-4c7e-8f30-91a7b4d2e6c8")
	for _, lic := range []license{ann, twin, withID("0e9d6c1a-66b2-4c7e-8f30-91a7b4d2e6c9")} {
		g.get("/", lic.key).passes()
	}
	g.fails("fits both", g.manage("revoke", ann.id, twin.id[:8])...)
	g.fails("fits no license", g.manage("revoke", "7b1f0c52")...)
	equal(t, "revoked licenses", g.metric("tollgate_revoked_licenses"), 0)

	equal(t, "output", g.cli(g.manage("revoke", ann.id[:8], ann.id)...), ann.id+" revoked\n")
	g.get("/", ann.key).denied(403, "LICENSE_REVOKED")
	equal(t, "output", g.cli(g.manage("restore", ann.id[:8])...), ann.id+" restored\n")
	equal(t, "output", g.cli(g.manage("revoke", "--exact", "7b1f0c52")...), "7b1f0c52 revoked\n")
}

func TestTheConsoleTakesPartOfAnID(t *testing.T) {
	t.Parallel()
	g, lic := start(t, consoleSetup()), issue()
	g.get("/", lic.key).passes()
	g.console(consoleToken, `{"action":"revoke","license_id":"7b1f0c52"}`).is(400).says("only part of an id")
	g.console(consoleToken, `{"action":"revoke","license_id":"`+lic.id[:13]+`"}`).is(200).says(lic.id)
	g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
}

func TestOurOwnCSVServesAsAListOfIDs(t *testing.T) {
	t.Parallel()
	g, lic := start(t, setup{license: "KEYSAT"}), issue()
	pipe := func(verb, list string) {
		t.Helper()
		cmd := command(t.Context(), g.dir, "tollgate", g.manage(verb, "-")...)
		cmd.Stdin = strings.NewReader(list)
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s of %q: %v: %s", verb, list, err, out)
		}
	}
	g.get("/", lic.key).passes()
	g.cli("license", "keygen", "--out", "keys")
	g.write("customers.csv", "Customers;\nname;license_id\nAnn;"+lic.id+"\n")
	for _, list := range []string{
		"\"license_id\"\r\n\"" + lic.id + "\"\r\n",
		g.cli(g.manage("usage", "--format", "csv")...),
		g.cli("license", "inspect", "--format", "csv", lic.key),
		g.cli("license", "issue", "--key", "keys/issuer.key", "--product", "demo", "--csv", "customers.csv"),
	} {
		pipe("revoke", list)
		g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
		equal(t, "revoked licenses", g.metric("tollgate_revoked_licenses"), 1)
		pipe("restore", g.cli(g.manage("revoke", "--list", "--format", "csv")...))
		g.get("/", lic.key).passes()
	}
}
