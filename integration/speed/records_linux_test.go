package speed

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

const registryBlock = "registry {\nproduct demo\n}"

func (c *caddy) call(name string, body []byte) []byte {
	reply, err := http.Post("http://"+c.admin+"/license/customers/"+name, "application/json", bytes.NewReader(body))
	if err != nil {
		c.b.Fatal(err)
	}
	defer reply.Body.Close()
	text := must(io.ReadAll(reply.Body))
	if reply.StatusCode != http.StatusOK {
		c.b.Fatalf("%s: got %d %s", name, reply.StatusCode, text)
	}
	return text
}

// registryKeys returns what gives the key of a new license with each call. Each of edits changes the nth license's terms.
func (c *caddy) registryKeys(edits ...func(n int, terms *customers.Terms)) func() string {
	var made []customers.NewKey
	count := 0
	return func() string {
		if len(made) == 0 {
			batch := make([]customers.NewLicense, customers.MaxBatch)
			for i := range batch {
				count++
				batch[i].Terms = customers.Terms{
					Entitlements: customers.To([]string{"api", "export", "support"}), ExpiresAt: customers.To(fmt.Sprint(30+count%700, "d")),
					Email: customers.To(fmt.Sprintf("billing@customer-%d.example.com", count)), Name: customers.To(fmt.Sprint("Customer ", count)),
					Labels: customers.To(map[string]*string{"crm": new(fmt.Sprint("account-", count))}),
				}
				for _, edit := range edits {
					edit(count, &batch[i].Terms)
				}
			}
			if err := json.Unmarshal(c.call("create_all", must(json.Marshal(customers.NewLicenses{Licenses: batch}))), &made); err != nil {
				c.b.Fatal(err)
			}
		}
		key := made[0].Key
		made = made[1:]
		return key
	}
}

// BenchmarkOwnTerms gives each license a quota and an entitlement that no other has. The policy
// keeps 4,096 sets of entitlements, and the two cases lie on either side of that.
func BenchmarkOwnTerms(b *testing.B) {
	own := func(n int, terms *customers.Terms) {
		terms.Quota = customers.To(fmt.Sprint(1_000_000_000+n, " month"))
		terms.Entitlements = customers.To([]string{"api", fmt.Sprint("customer-", n)})
	}
	upstream := startNginx(b)
	base := startBaseline(b, upstream, only(b, issue()))
	var all []*contender
	for _, count := range []int{2048, 16384} {
		gateway := startCaddy(b, upstream, "", licensed(registryBlock))
		c := base.contender(fmt.Sprint(count, " with terms of their own"), gateway, listOf(b, count, gateway.registryKeys(own)))
		c.warm()
		all = append(all, c)
	}
	base.compare(b, longRound, all...)
}

// BenchmarkMillionRecords makes a million registry licenses, each with an email
// address, a name and a label, and sends a request with each key.
func BenchmarkMillionRecords(b *testing.B) {
	gateway := startCaddy(b, startNginx(b), "", licensed(registryBlock))
	began := time.Now()
	all := listOf(b, manyLicenses(), gateway.registryKeys())
	fmt.Printf("\nmade in %.0f s\n", time.Since(began).Seconds())

	baseline{}.contender("filling", gateway, all).fill()
	fmt.Printf("the store: %d MiB\n", must(os.Stat(filepath.Join(gateway.dataDir(), bolt.FileName))).Size()/mebibyte)

	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		gateway.stop(signal)
		began := time.Now()
		gateway.start()
		if status := gateway.status(http.DefaultClient, all.first); status != http.StatusOK {
			b.Fatalf("got %d after a restart", status)
		}
		serving := time.Since(began)
		gateway.call("list", nil) // which waits until the journal has been replayed
		fmt.Printf("%s, then serving %.2f s and listing %.2f s after the start\n", signal, serving.Seconds(), time.Since(began).Seconds())
	}

	for _, query := range []string{
		``, `"count":true`, `"find":"customer-1.example"`, `"find":"nobody"`, `"find":"` + all.first + `"`,
		`"state":"suspended"`, `"plan":"none"`, `"expiring":"7d"`, `"used_over":80`,
	} {
		var times []time.Duration
		for range 5 {
			began := time.Now()
			gateway.call("list", []byte("{"+query+"}"))
			times = append(times, time.Since(began))
		}
		slices.Sort(times)
		fmt.Printf("list {%s}: %d ms in the median, %d at most\n", strings.Replace(query, all.first, "<a key>", 1), times[2].Milliseconds(), times[4].Milliseconds())
	}
}
