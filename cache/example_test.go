package cache_test

import (
	"fmt"
	"log"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
)

type customer string

func (c customer) Size() int64 { return int64(len(c)) }

func Example() {
	memory, err := cache.NewMemory(1 << 20)
	if err != nil {
		log.Fatal(err)
	}
	defer memory.Close()

	// Only a digest of the key is kept, and each issuer has a scope of its own.
	key := cache.Sum("the customer's license key")
	memory.Set(key.In(cache.Sum("one issuer")), customer("acme"), time.Hour)

	fmt.Println(memory.Get(key.In(cache.Sum("one issuer"))))
	fmt.Println(memory.Get(key.In(cache.Sum("another issuer"))))
	// Output:
	// acme
	// <nil>
}
