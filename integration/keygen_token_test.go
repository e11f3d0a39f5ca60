package integration

import (
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func TestTwoProductsWithTheTokenOfOne(t *testing.T) {
	t.Parallel()
	kg, second := keygentest.NewServer(t), uuid.NewString()
	token := kg.ProductToken(kg.Product)
	source := keygenBlock(kg, "token {file../token}\nreport_usage 1s\nmax_calls 1000 1s")
	g := prepare(t, setup{license: strings.Replace(source, kg.Product, kg.Product+" "+second, 1) + "\nrequire /pro PRO"})
	g.write("token", token)
	g.run()
	held := []string{"EXTRA", "PRO"}
	own, other := kg.Add(keygentest.License{Entitlements: held}), kg.Add(keygentest.License{Product: second, Entitlements: held})

	equal(t, "entitlements by scope", g.get("/pro", other.Key).passes().Header.Get("X-License-Entitlements"), "PRO")
	g.get("/pro", kg.Add(keygentest.License{Product: second}).Key).denied(403, "FEATURE_DISABLED")
	nodes{g}.comeToSay("usage of some licenses is not reported")
	equal(t, "entitlements by list", g.get("/pro", own.Key).passes().Header.Get("X-License-Entitlements"), "EXTRA,PRO")
	eventually(t, "the token's own product is reported", func() bool { return kg.Uses(own.Key) == 1 })

	g.terminate()
	equal(t, "warnings about the token", g.log.count("may not read a product"), 1)
	equal(t, "the product is named", g.log.has(second), true)
	equal(t, "outages", g.log.count("gives no trustworthy answer"), 0)
	equal(t, "the token is in the log", g.log.has(token), false)
}
