package real;

import demo.Scene;
import org.apache.log4j.helpers.AppenderAttachableImpl;
import org.apache.log4j.varia.NullAppender;

/** Two threads remove all of log4j's appenders at once, and one runs off the end of the list. */
public final class Appenders {
    private Appenders() { }

    public static void main(String[] arguments) throws InterruptedException {
        AppenderAttachableImpl appenders = new AppenderAttachableImpl();
        for (int count = 0; count < 2; count++) {
            appenders.addAppender(new NullAppender() {
                @Override
                public void close() {
                    Scene.gap();
                }
            });
        }
        Scene.Step removeAll = () -> {
            synchronized (Scene.lock(appenders)) {
                appenders.removeAllAppenders();
            }
        };
        Scene.race(removeAll, removeAll);
    }
}
