// Sends one event of an app. docs/grpc.md says how to make the stubs.
//
//	go run . 127.0.0.1:50051 THE_KEY
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"google.golang.org/grpc"

	tallygate "example/stubs/tallygate/v1"
)

func main() {
	address, key := os.Args[1], os.Args[2]
	// From grpc-go 1.63, grpc.NewClient with insecure.NewCredentials() is preferred.
	connection, err := grpc.Dial(address, grpc.WithInsecure())
	if err != nil {
		log.Fatal(err)
	}
	defer connection.Close()

	batch := &tallygate.EventBatch{
		AppKey: key,
		Events: []*tallygate.Event{{Name: "build", PropsJson: `{"language": "go"}`}},
	}
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	reply, err := tallygate.NewIngestServiceClient(connection).IngestEvents(
		ctx, &tallygate.IngestEventsRequest{Batches: []*tallygate.EventBatch{batch}},
	)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(reply.Results[0].Events[0].Outcome) // OUTCOME_STORED
}
