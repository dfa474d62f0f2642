package connection;

import common.Contract;

/** A chat client sends on a socket that another thread closes, and counts what it sent. */
final class Connection {
    @Contract(clauses = "true = isOpen send; close resetCounter;")
    interface Channel {
        boolean isOpen();

        void send(String message);

        void close();

        void resetCounter();
    }

    static final class Socket implements Channel {
        private boolean open = true;
        private int sent;

        @Override
        public synchronized boolean isOpen() { return open; }

        @Override
        public synchronized void send(String message) { sent += message.length(); }

        @Override
        public synchronized void close() { open = false; }

        @Override
        public synchronized void resetCounter() { sent = 0; }
    }

    private final Channel channel = new Socket();

    /*fix synchronized */ void trySend() {
        if (channel.isOpen()) {
            channel.send("hello"); // bug: Channel_1
        }
    }

    /*fix synchronized */ void disconnect() {
        channel.close();
        channel.resetCounter(); // bug: Channel_2
    }

    public static void main(String[] arguments) {
        Connection connection = new Connection();
        new Thread(connection::trySend).start();
        new Thread(connection::disconnect).start();
    }
}
