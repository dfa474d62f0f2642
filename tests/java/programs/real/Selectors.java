package real;

import demo.Scene;
import java.io.File;
import java.util.concurrent.CyclicBarrier;
import org.apache.activemq.broker.Broker;
import org.apache.activemq.broker.BrokerService;
import org.apache.activemq.broker.EmptyBroker;
import org.apache.activemq.command.ActiveMQQueue;
import org.apache.activemq.command.ConsumerInfo;
import org.apache.activemq.plugin.SubQueueSelectorCacheBroker;

/** Two consumers join a new queue of ActiveMQ's at once, and its cache of selectors loses one. */
public final class Selectors {
    private Selectors() { }

    public static void main(String[] arguments) throws Exception {
        // The plugin's own thread saves to this file now and then. Nothing is listened on.
        File cache = new File(arguments[0], "selectors");
        BrokerService service = new BrokerService();
        service.setUseJmx(false);
        Broker next = new EmptyBroker() {
            @Override
            public BrokerService getBrokerService() {
                return service;
            }
        };
        SubQueueSelectorCacheBroker broker = new SubQueueSelectorCacheBroker(next, cache);
        int lost = 0;
        for (int round = 0; round < 200; round++) {
            ActiveMQQueue queue = new ActiveMQQueue("queue" + round);
            CyclicBarrier start = new CyclicBarrier(2);
            Scene.together(() -> join(broker, queue, "red", start), () -> join(broker, queue, "blue", start));
            lost += 2 - broker.getSelectorsForDestination(queue.getQualifiedName()).size();
        }
        System.out.println("selectors lost: " + lost);
        System.exit(0);
    }

    private static void join(Broker broker, ActiveMQQueue queue, String colour, CyclicBarrier start) throws Exception {
        ConsumerInfo consumer = new ConsumerInfo();
        consumer.setDestination(queue);
        consumer.setSelector("colour = '" + colour + "'");
        start.await();
        synchronized (Scene.lock(broker)) {
            broker.addConsumer(null, consumer);
        }
    }
}
